/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Write sections and a persistent heap on AMFS.
 *
 *	cc program.c $(pkg-config --cflags --libs libamfs)
 *
 * A call that fails returns -1 or NULL and sets errno. On any other file system
 * each one fails with EOPNOTSUPP. Any thread may make any call.
 */
#ifndef LIBAMFS_H
#define LIBAMFS_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* Why this thread's last call failed, in words. Valid until its next failure. */
const char *amfs_error(void);

/*
 * Opens a write section. Every change to the file then waits for the commit,
 * and a crash, fabort(), the last close() or this process's exit undoes them all.
 * So does losing a record lock on the file by closing any descriptor of it. After
 * an abort that you did not ask for, changes fail with EIO until the next fbegin().
 *
 * EBADF: not open for writing. EINVAL: a directory. EBUSY: the file has a section,
 * or it is atomic and another process is rewriting it. EPERM: it is append-only or
 * immutable.
 */
int fbegin(int fd);

/*
 * As fbegin(), but each commit or fabort() opens the next section. If this process
 * exits with nothing uncommitted, the section goes on for its children.
 */
int fbegin_repeat(int fd);

/*
 * Makes the section's changes durable as one step. fsync() does too, but it
 * succeeds where there is no section.
 *
 * EINVAL: the file has none. EBUSY: it is another description's. EIO: it was
 * aborted without being asked to, or the volume has failed.
 */
int fcommit(int fd);

/*
 * As fcommit(), for 1 to 64 different files in any order: all of them or none.
 * After a refusal the sections are still open. EXDEV: not all on one volume.
 */
int fcommit_together(const int *fds, size_t count);

/* Returns the file to its last commit. EINVAL: fd owns no section. */
int fabort(int fd);

/* Whether a file or directory has the atomic attribute: 1 or 0. */
int amfs_is_atomic(int fd);

/* Turns it on or off. EPERM: not the owner. */
int amfs_set_atomic(int fd, int on);

/*
 * A heap is one file that is mapped at the same address in every process, so
 * plain pointers into it stay valid. It must hold no pointer to anything else.
 * Its handle is that address too.
 *
 * Allocations, roots and stores all wait for amfs_heap_commit(). Until then each
 * page that changes needs a new block. So on a full volume any call that changes
 * the heap, even amfs_heap_free(), fails with ENOSPC. It has then changed nothing,
 * and the rest can be committed. Memory that a call allocates can be filled until
 * the next commit. Your own store to older data raises SIGBUS on a full volume,
 * and the heap stays as it was committed.
 *
 * While a heap is open, nothing else may change its file. After fork(), only one
 * of the two processes may go on using it. The child can close it or exit at any
 * time, and that disturbs nothing. For the child to take over, as after daemon(),
 * the parent commits and then exits without closing the heap.
 *
 * Any call gives EUCLEAN if it finds that a stray store has hit the allocator's
 * own words.
 */
struct amfs_heap;

/* A missing or empty file becomes a new heap. */
#define AMFS_HEAP_CREATE	0x1
/* Share the heap with other readers. Calls that would change it give EBADF. */
#define AMFS_HEAP_READ_ONLY	0x2
/* Wait for the lock. */
#define AMFS_HEAP_WAIT		0x4

/*
 * Locks and maps a heap.
 *
 * EWOULDBLOCK: it is open elsewhere. EADDRINUSE: this process has some of its
 * addresses in use. EMEDIUMTYPE: the file is no heap, or one of a later format.
 * EBUSY: a program that ignores the lock has a section on the file. ENOSPC: there
 * is no space for a new heap.
 */
struct amfs_heap *amfs_heap_open(const char *path, unsigned int flags);

/*
 * The same. A new heap lives at `address` for good, and can grow to `capacity`
 * bytes, at most 32 TiB. Both are multiples of 4096. NULL picks an address at
 * random, and 0 means 64 GiB. A heap that exists keeps its own.
 */
struct amfs_heap *amfs_heap_open_at(const char *path, unsigned int flags, void *address,
				    size_t capacity);

/*
 * Discards what is uncommitted, unmaps the heap and unlocks it, even while a forked
 * child lives. In a child that has not taken the heap over, it only unmaps it.
 */
int amfs_heap_close(struct amfs_heap *heap);

/* The heap that this process has open. EINVAL: it has none, or several. */
struct amfs_heap *amfs_heap_only(void);

/* Makes every change since the last commit durable as one step. If that fails, it aborts. */
int amfs_heap_commit(struct amfs_heap *heap);

/* Undoes them. Pointers to what was allocated since then dangle. */
int amfs_heap_abort(struct amfs_heap *heap);

/*
 * Makes commits fail with `error` until the next abort. It is for code that has left
 * its work half done and cannot say so, such as a destructor that met ENOSPC.
 */
int amfs_heap_forbid_commit(struct amfs_heap *heap, int error);

/* The descriptor that owns the heap's section, for fcommit_together() alone. */
int amfs_heap_fd(struct amfs_heap *heap);

/*
 * As in <stdlib.h>. The file grows if no freed space will do. An alignment is a
 * power of two up to 4096, and a size of 0 still gives an allocation. If 16 KiB or
 * more stay in place in amfs_heap_realloc(), only the added bytes count as new.
 *
 * ENOMEM: the heap is at its capacity. ENOSPC: the volume is full. EINVAL: the
 * pointer is not that of an allocation in this heap, or was freed.
 */
void *amfs_heap_malloc(struct amfs_heap *heap, size_t size);
void *amfs_heap_calloc(struct amfs_heap *heap, size_t count, size_t size);
void *amfs_heap_aligned_alloc(struct amfs_heap *heap, size_t alignment, size_t size);
void *amfs_heap_realloc(struct amfs_heap *heap, void *pointer, size_t size);
int amfs_heap_free(struct amfs_heap *heap, void *pointer);

/*
 * Finds the root called `name`, or creates it as `size` zero bytes, aligned for
 * any type of that size. Never pass it to amfs_heap_realloc() or amfs_heap_free().
 * Finding one needs no space, and reserves none.
 *
 * `layout` is any text that names the shape of the data: change it whenever that
 * changes. Both texts have at most 255 bytes. EPROTO: the root was created with
 * another layout or size.
 */
void *amfs_heap_root(struct amfs_heap *heap, const char *name, const char *layout, size_t size);

/* The same, but ENOENT instead of creating it. */
void *amfs_heap_find_root(struct amfs_heap *heap, const char *name, const char *layout,
			  size_t size);

/* Frees a root, but nothing that it points to. ENOENT: there is none. */
int amfs_heap_remove_root(struct amfs_heap *heap, const char *name);

struct amfs_heap_usage {
	uint64_t allocations;	/* a root counts as two */
	uint64_t used_bytes;	/* with the allocator's overhead */
	uint64_t file_bytes;
	uint64_t reserved[5];
};

/* Walks the whole heap and verifies the allocator. `usage` may be NULL. */
int amfs_heap_check(struct amfs_heap *heap, struct amfs_heap_usage *usage);

#ifdef __cplusplus
}
#endif

#endif /* LIBAMFS_H */
