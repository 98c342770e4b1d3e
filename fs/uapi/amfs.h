/* SPDX-License-Identifier: (GPL-2.0 WITH Linux-syscall-note) OR MIT */
/*
 * The user interface of AMFS. Documentation/sections.md holds the contract.
 */
#ifndef _UAPI_LINUX_AMFS_H
#define _UAPI_LINUX_AMFS_H

#include <linux/ioctl.h>
#include <linux/types.h>

/* statfs(2) reports this in f_type: "AMFS" in little-endian byte order. */
#define AMFS_SUPER_MAGIC	0x53464d41

#define AMFS_IOC_MAGIC		0xA8

/**
 * struct amfs_counters - what a volume has done since it was mounted
 * @flags:		in: must be zero
 * @commits:		write sections committed
 * @aborts:		write sections discarded
 * @faults:		page faults served, both for reads and for stores
 * @pages_copied:	pages copied from persistent memory to the page cache
 * @bytes_flushed:	bytes made durable, by non-temporal store or by flush
 * @fences:		store fences issued
 * @checks_by_bits:	checks of access that the inode alone has answered
 * @checks_by_cache:	those that took an ACL which was cached
 * @checks_from_media:	those that read an ACL
 * @reserved:		out: zero
 */
struct amfs_counters {
	__u64 flags;
	__u64 commits;
	__u64 aborts;
	__u64 faults;
	__u64 pages_copied;
	__u64 bytes_flushed;
	__u64 fences;
	__u64 checks_by_bits;
	__u64 checks_by_cache;
	__u64 checks_from_media;
	__u64 reserved[22];
};

#define AMFS_FREE_CLASSES	32

/**
 * struct amfs_free_space - how the free 4 KiB blocks of a volume are laid out
 * @flags:		in: must be zero
 * @window_blocks:	free blocks that are set aside for growing files
 * @peak_window_blocks:	the most that were, since the volume was mounted
 * @reserved:		out: zero
 * @extents:		entry n counts the free extents of 2^n to 2^(n+1) - 1
 *			blocks, and the last entry all larger ones too
 * @blocks:		the blocks of those extents
 */
struct amfs_free_space {
	__u64 flags;
	__u64 window_blocks;
	__u64 peak_window_blocks;
	__u64 reserved[5];
	__u64 extents[AMFS_FREE_CLASSES];
	__u64 blocks[AMFS_FREE_CLASSES];
};

/**
 * struct amfs_defrag - the bytes of a file that are still to be repacked
 * @flags:	in: must be zero
 * @offset:	in and out: where they start
 * @length:	in and out: how many they are. Call again until this is zero
 * @moved:	out: bytes that this call has moved
 * @reserved:	in: must be zero
 */
struct amfs_defrag {
	__u64 flags;
	__u64 offset;
	__u64 length;
	__u64 moved;
	__u64 reserved[4];
};

#define AMFS_COMMIT_MAX		64

/**
 * struct amfs_commit - the write sections to commit as one step
 * @flags:	in: must be zero
 * @fds:	in: the address of an array of int, with a descriptor that owns
 *		each section, in any order
 * @count:	in: its length, from 1 to AMFS_COMMIT_MAX
 * @reserved:	in: must be zero
 */
struct amfs_commit {
	__u64 flags;
	__u64 fds;
	__u64 count;
	__u64 reserved[5];
};

/* A file has a section while it is open for writing. A directory passes this on. */
#define AMFS_ATTRIBUTE_ATOMIC	0x1

/**
 * struct amfs_attributes - the AMFS_ATTRIBUTE_* bits of a file or directory
 * @flags:	in: must be zero
 * @mask:	to set: the attributes to change. To get: out, those that exist
 * @values:	those of @mask that are on
 * @reserved:	zero
 */
struct amfs_attributes {
	__u64 flags;
	__u64 mask;
	__u64 values;
	__u64 reserved[5];
};

/* Open a write section. fsync(2) through the same description commits it. */
#define AMFS_IOC_FBEGIN		_IO(AMFS_IOC_MAGIC, 1)
/* Discard the section. */
#define AMFS_IOC_FABORT		_IO(AMFS_IOC_MAGIC, 2)
/* As AMFS_IOC_FBEGIN, but each commit or abort opens the next section. */
#define AMFS_IOC_FBEGIN_REPEAT	_IO(AMFS_IOC_MAGIC, 3)
/* Read the counters of the volume that holds the file or directory. */
#define AMFS_IOC_GET_COUNTERS	_IOWR(AMFS_IOC_MAGIC, 4, struct amfs_counters)
/* Survey the free space of that volume. */
#define AMFS_IOC_GET_FREE_SPACE	_IOWR(AMFS_IOC_MAGIC, 5, struct amfs_free_space)
/* Repack at most 16 MiB of a file that is open for writing, in one commit. */
#define AMFS_IOC_DEFRAG		_IOWR(AMFS_IOC_MAGIC, 6, struct amfs_defrag)
/* Commit several sections. Issue it on any regular file of their volume. */
#define AMFS_IOC_COMMIT		_IOW(AMFS_IOC_MAGIC, 7, struct amfs_commit)
/* Read and change the attributes of a file or directory. */
#define AMFS_IOC_GET_ATTRIBUTES	_IOWR(AMFS_IOC_MAGIC, 8, struct amfs_attributes)
#define AMFS_IOC_SET_ATTRIBUTES	_IOW(AMFS_IOC_MAGIC, 9, struct amfs_attributes)

/* The numbers of F2FS_IOC_{START,COMMIT,ABORT}_ATOMIC_WRITE, which SQLite uses. */
#define AMFS_IOC_START_BATCH	_IO(0xF5, 1)
#define AMFS_IOC_COMMIT_BATCH	_IO(0xF5, 2)
#define AMFS_IOC_ABORT_BATCH	_IO(0xF5, 5)
/* F2FS_IOC_GET_FEATURES, which answers with F2FS_FEATURE_ATOMIC_WRITE alone. */
#define AMFS_IOC_GET_BATCH_FEATURES	_IOR(0xF5, 12, __u32)
#define AMFS_BATCH_FEATURE	0x4

#endif /* _UAPI_LINUX_AMFS_H */
