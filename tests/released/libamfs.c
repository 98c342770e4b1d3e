// What libamfs.so.1 has released. A declaration that conflicts with the header does not compile,
// and tests/suites/packages.sh compares the names with those that the library exports.

#include <libamfs.h>

const char *amfs_error(void);
int fbegin(int fd);
int fbegin_repeat(int fd);
int fcommit(int fd);
int fcommit_together(const int *fds, size_t count);
int fabort(int fd);
int amfs_is_atomic(int fd);
int amfs_set_atomic(int fd, int on);
struct amfs_heap *amfs_heap_open(const char *path, unsigned int flags);
struct amfs_heap *amfs_heap_open_at(const char *path, unsigned int flags, void *address,
				    size_t capacity);
int amfs_heap_close(struct amfs_heap *heap);
struct amfs_heap *amfs_heap_only(void);
int amfs_heap_commit(struct amfs_heap *heap);
int amfs_heap_abort(struct amfs_heap *heap);
int amfs_heap_forbid_commit(struct amfs_heap *heap, int error);
int amfs_heap_fd(struct amfs_heap *heap);
void *amfs_heap_malloc(struct amfs_heap *heap, size_t size);
void *amfs_heap_calloc(struct amfs_heap *heap, size_t count, size_t size);
void *amfs_heap_aligned_alloc(struct amfs_heap *heap, size_t alignment, size_t size);
void *amfs_heap_realloc(struct amfs_heap *heap, void *pointer, size_t size);
int amfs_heap_free(struct amfs_heap *heap, void *pointer);
void *amfs_heap_root(struct amfs_heap *heap, const char *name, const char *layout, size_t size);
void *amfs_heap_find_root(struct amfs_heap *heap, const char *name, const char *layout,
			  size_t size);
int amfs_heap_remove_root(struct amfs_heap *heap, const char *name);
int amfs_heap_check(struct amfs_heap *heap, struct amfs_heap_usage *usage);

_Static_assert(AMFS_HEAP_CREATE == 1 && AMFS_HEAP_READ_ONLY == 2 && AMFS_HEAP_WAIT == 4, "flags");
_Static_assert(sizeof(struct amfs_heap_usage) == 64, "size");
_Static_assert(offsetof(struct amfs_heap_usage, allocations) == 0, "allocations");
_Static_assert(offsetof(struct amfs_heap_usage, used_bytes) == 8, "used_bytes");
_Static_assert(offsetof(struct amfs_heap_usage, file_bytes) == 16, "file_bytes");
