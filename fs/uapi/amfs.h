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

/* Changing a file opens a section, which closing commits. A directory passes this on. */
#define AMFS_ATTRIBUTE_ATOMIC	0x1
/* Nothing moves a file's data to the cold device. A directory passes this on. */
#define AMFS_ATTRIBUTE_PINNED	0x2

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

/* FS_IOC_FIEMAP shows the cold device from this physical offset on. */
#define AMFS_COLD_OFFSET	0x10000000000000

/**
 * struct amfs_tiers - the two tiers of a volume, and their work since the mount
 * @flags:		in: must be zero
 * @region_bytes:	the size of the regions for which accesses are counted
 * @watermark:		the percentage of @fast_bytes above which the module demotes
 * @fast_bytes:		the persistent memory that files can take
 * @fast_free_bytes:	how much of that is free
 * @cold_bytes:		the same for the cold device
 * @cold_free_bytes:	how much of that is free
 * @cold_device:	its number, as in st_rdev, or zero if the volume is degraded
 * @reads:		reads and read faults, on either tier
 * @writes:		writes and store faults
 * @cold_waits:		those of both that waited for the cold device
 * @cold_wait_ns:	how long they waited
 * @promoted_bytes:	data moved to persistent memory
 * @demoted_bytes:	data moved out of it
 * @throttles:		how often a writer had to demote before it could go on
 * @cold_errors:	reads and moves that the cold device has failed
 * @reserved:		out: zero
 */
struct amfs_tiers {
	__u64 flags;
	__u64 region_bytes;
	__u64 watermark;
	__u64 fast_bytes;
	__u64 fast_free_bytes;
	__u64 cold_bytes;
	__u64 cold_free_bytes;
	__u64 cold_device;
	__u64 reads;
	__u64 writes;
	__u64 cold_waits;
	__u64 cold_wait_ns;
	__u64 promoted_bytes;
	__u64 demoted_bytes;
	__u64 throttles;
	__u64 cold_errors;
	__u64 reserved[16];
};

/* The most regions that a volume counts for. It forgets the least recently used. */
#define AMFS_HEAT_MAX		16384

/**
 * struct amfs_heat - the accesses to one region of a file
 * @inode:	the file's number
 * @generation:	its generation, as from FS_IOC_GETVERSION
 * @offset:	where the region starts
 * @serial:	changes when the region is forgotten and its counts start again
 * @reads:	as in struct amfs_tiers
 * @writes:	as in struct amfs_tiers
 */
struct amfs_heat {
	__u64 inode;
	__u64 generation;
	__u64 offset;
	__u64 serial;
	__u64 reads;
	__u64 writes;
};

/**
 * struct amfs_heat_list - room for the regions that a volume counts for
 * @flags:	in: must be zero
 * @entries:	in: the address of an array of struct amfs_heat
 * @capacity:	in: its length
 * @count:	out: how many were filled, in no particular order
 * @reserved:	in: must be zero
 */
struct amfs_heat_list {
	__u64 flags;
	__u64 entries;
	__u64 capacity;
	__u64 count;
	__u64 reserved[4];
};

/* Move nothing, and only tell where the data lies. */
#define AMFS_MOVE_NOWHERE	0
#define AMFS_MOVE_TO_FAST	1
#define AMFS_MOVE_TO_COLD	2

/**
 * struct amfs_move - the bytes of a file that are still to change their tier
 * @flags:	in: must be zero
 * @inode:	in: the file's number
 * @generation:	in: its generation
 * @direction:	in: one of AMFS_MOVE_*
 * @offset:	in and out: where they start
 * @length:	in and out: how many they are. Call again until this is zero
 * @moved:	out: bytes that this call has moved
 * @fast_bytes:	out: of the committed data that this call has passed, what now
 *		lies in persistent memory
 * @cold_bytes:	out: and what lies on the cold device
 * @reserved:	in: must be zero
 */
struct amfs_move {
	__u64 flags;
	__u64 inode;
	__u64 generation;
	__u64 direction;
	__u64 offset;
	__u64 length;
	__u64 moved;
	__u64 fast_bytes;
	__u64 cold_bytes;
	__u64 reserved[7];
};

/* The most files in one struct amfs_demote. */
#define AMFS_DEMOTE_MAX		64

/**
 * struct amfs_file_id - a file of a volume
 * @inode:	its number
 * @generation:	its generation
 */
struct amfs_file_id {
	__u64 inode;
	__u64 generation;
};

/**
 * struct amfs_demote - small files that are to go cold together
 * @flags:	in: must be zero
 * @files:	in: the address of an array of struct amfs_file_id
 * @count:	in: its length, at most AMFS_DEMOTE_MAX
 * @moved:	out: bytes that have moved, even if the call has then failed
 * @reserved:	in: must be zero
 */
struct amfs_demote {
	__u64 flags;
	__u64 files;
	__u64 count;
	__u64 moved;
	__u64 reserved[4];
};

/**
 * struct amfs_mark - a moment in the history of a volume
 * @flags:	in: must be zero
 * @uuid:	the volume
 * @epoch:	the random number of the mount
 * @change:	whatever is committed later has a higher change number
 * @reserved:	zero
 */
struct amfs_mark {
	__u64 flags;
	__u8 uuid[16];
	__u64 epoch;
	__u64 change;
	__u64 reserved[3];
};

/* The volume has all that it had at the mark, except for what was changed since. */
#define AMFS_HISTORY_UNBROKEN	0
/* The mark is too old to tell. No repair has lost anything since. */
#define AMFS_HISTORY_FORGOTTEN	1
/* The mark is another volume's, or this one has been rolled back to before it. */
#define AMFS_HISTORY_DIVERGED	2
/* A repair has lost something since the mark. */
#define AMFS_HISTORY_LOSS	3

/**
 * struct amfs_history - what has become of a volume since a mark
 * @flags:	in: must be zero
 * @since:	in: a mark, or all zeros for the making of the volume
 * @now:	a new mark
 * @continuity:	one of AMFS_HISTORY_*
 * @reserved:	must be zero
 */
struct amfs_history {
	__u64 flags;
	struct amfs_mark since;
	struct amfs_mark now;
	__u64 continuity;
	__u64 reserved[6];
};

/**
 * struct amfs_change - the committed state of an inode that has changed
 * @inode:	its number
 * @generation:	its generation
 * @change:	its change number
 * @size:	in bytes
 * @mode:	as in st_mode
 * @links:	zero if it is only open
 */
struct amfs_change {
	__u64 inode;
	__u64 generation;
	__u64 change;
	__u64 size;
	__u32 mode;
	__u32 links;
};

/**
 * struct amfs_changes - room for the inodes that have changed since a mark
 * @flags:	in: must be zero
 * @since:	in: the mark, or all zeros for every inode
 * @cursor:	in and out: zero at first. Call again until it is zero again
 * @entries:	in: the address of an array of struct amfs_change
 * @capacity:	in: its length, at least 1
 * @count:	out: how many were filled, perhaps none, in the order of inodes
 * @reserved:	in: must be zero
 */
struct amfs_changes {
	__u64 flags;
	struct amfs_mark since;
	__u64 cursor;
	__u64 entries;
	__u64 capacity;
	__u64 count;
	__u64 reserved[3];
};

/* The most snapshots of one file that can be open. */
#define AMFS_SNAPSHOT_MAX	64

/**
 * struct amfs_snapshot - the last committed state of a file
 * @flags:	in: must be zero
 * @fd:		a new descriptor for read(2) and lseek(2), with FD_CLOEXEC
 * @size:	in bytes
 * @change:	the change number
 * @mtime_sec:	the time of the last change to the content
 * @mtime_nsec:	its nanoseconds
 * @reserved:	out: zero
 */
struct amfs_snapshot {
	__u64 flags;
	__u64 fd;
	__u64 size;
	__u64 change;
	__s64 mtime_sec;
	__u64 mtime_nsec;
	__u64 reserved[2];
};

/* What opened a section: FBEGIN, FBEGIN_REPEAT, START_BATCH, or an atomic file. */
#define AMFS_SECTION_ONCE	0
#define AMFS_SECTION_REPEATING	1
#define AMFS_SECTION_BATCH	2
#define AMFS_SECTION_ATOMIC	3
#define AMFS_SECTION_ENCLOSING	4

/**
 * struct amfs_section - an open write section
 * @inode:	the file's number
 * @generation:	its generation
 * @seconds:	since the section was opened, or last committed or aborted
 * @kind:	one of AMFS_SECTION_*
 * @pid:	the process that began it, in the caller's namespace. Zero if it
 *		is gone or is outside, and for an atomic file
 * @bytes:	the space that it has taken or reserved, on both devices
 * @reserved:	zero
 */
struct amfs_section {
	__u64 inode;
	__u64 generation;
	__u64 seconds;
	__u32 kind;
	__u32 pid;
	__u64 bytes;
	__u64 reserved[3];
};

/* The most sections that one call lists. */
#define AMFS_SECTIONS_MAX	65536

/**
 * struct amfs_sections - room for the open write sections of a volume
 * @flags:	in: must be zero
 * @entries:	in: the address of an array of struct amfs_section
 * @capacity:	in: its length
 * @count:	out: how many were filled, in no particular order
 * @total:	out: how many were found
 * @reserved:	in: must be zero
 */
struct amfs_sections {
	__u64 flags;
	__u64 entries;
	__u64 capacity;
	__u64 count;
	__u64 total;
	__u64 reserved[3];
};

/* Grow over the cold device, and not over the persistent memory. */
#define AMFS_GROW_COLD		0x1

/**
 * struct amfs_grow - the new size of one device of a volume
 * @flags:	in: zero or AMFS_GROW_COLD
 * @bytes:	in: the size, or zero for the whole device. The present size only
 *		checks the device. Out: the size that the volume has now
 * @old_bytes:	out: the size that it had before
 * @needed:	out: with ENOSPC, the bytes in a row that new metadata needs
 * @reserved:	in: must be zero
 */
struct amfs_grow {
	__u64 flags;
	__u64 bytes;
	__u64 old_bytes;
	__u64 needed;
	__u64 reserved[4];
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
/* Describe the tiers. This and the next two are ENODEV without a cold device. */
#define AMFS_IOC_GET_TIERS	_IOWR(AMFS_IOC_MAGIC, 10, struct amfs_tiers)
/* Read the access counts. This and the next three need CAP_SYS_ADMIN. */
#define AMFS_IOC_GET_HEAT	_IOWR(AMFS_IOC_MAGIC, 11, struct amfs_heat_list)
/*
 * Move at most 2 MiB of any file of the volume. ESTALE if there is no such
 * file, EBUSY if it is pinned and to go cold, ENOSPC if the tier is full.
 */
#define AMFS_IOC_MOVE		_IOWR(AMFS_IOC_MAGIC, 12, struct amfs_move)
/* Take a mark. The volume remembers it for at least 32 mounts. */
#define AMFS_IOC_MARK		_IOWR(AMFS_IOC_MAGIC, 13, struct amfs_mark)
/* List changed inodes. ESTALE if the mark is not in this volume's history. */
#define AMFS_IOC_GET_CHANGES	_IOWR(AMFS_IOC_MAGIC, 14, struct amfs_changes)
/* Keep the last committed state of a file that the caller owns and may read. */
#define AMFS_IOC_SNAPSHOT	_IOWR(AMFS_IOC_MAGIC, 15, struct amfs_snapshot)
/* List the open write sections. This needs CAP_SYS_ADMIN. */
#define AMFS_IOC_GET_SECTIONS	_IOWR(AMFS_IOC_MAGIC, 16, struct amfs_sections)
/* Check a mark against the volume's history, and take a new one. */
#define AMFS_IOC_GET_HISTORY	_IOWR(AMFS_IOC_MAGIC, 17, struct amfs_history)
/*
 * Open a section around the work of this process's descendants. Their fsync(2)
 * succeeds and commits nothing. AMFS_IOC_COMMIT commits it.
 */
#define AMFS_IOC_FBEGIN_ENCLOSING	_IO(AMFS_IOC_MAGIC, 18)
/* Discard the section and end it, as the last close(2) of its owner would. */
#define AMFS_IOC_FEND		_IO(AMFS_IOC_MAGIC, 19)
/*
 * Demote the first 2 MiB of several files, with as few flushes of the cold
 * device as possible. It passes over files that are gone, pinned or not
 * regular. It needs CAP_SYS_ADMIN, and is ENODEV without a cold device.
 */
#define AMFS_IOC_DEMOTE		_IOWR(AMFS_IOC_MAGIC, 20, struct amfs_demote)
/*
 * Take the page fault that a store to the address in the argument would take,
 * and fail with EFAULT instead of a signal. It changes no byte. This is
 * MADV_POPULATE_WRITE for one page, at a fraction of its cost.
 */
#define AMFS_IOC_PREFAULT	_IO(AMFS_IOC_MAGIC, 21)
/*
 * Extend the volume over a device that has been enlarged. It needs
 * CAP_SYS_ADMIN. ERANGE if the size is below the volume's or beyond the
 * device's, and ENXIO if the enlarged device does not suit, which is logged.
 */
#define AMFS_IOC_GROW		_IOWR(AMFS_IOC_MAGIC, 22, struct amfs_grow)

/* The numbers of F2FS_IOC_{START,COMMIT,ABORT}_ATOMIC_WRITE, which SQLite uses. */
#define AMFS_IOC_START_BATCH	_IO(0xF5, 1)
#define AMFS_IOC_COMMIT_BATCH	_IO(0xF5, 2)
#define AMFS_IOC_ABORT_BATCH	_IO(0xF5, 5)
/* F2FS_IOC_GET_FEATURES, which answers with F2FS_FEATURE_ATOMIC_WRITE alone. */
#define AMFS_IOC_GET_BATCH_FEATURES	_IOR(0xF5, 12, __u32)
#define AMFS_BATCH_FEATURE	0x4

#endif /* _UAPI_LINUX_AMFS_H */
