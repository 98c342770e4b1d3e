/* SPDX-License-Identifier: GPL-2.0 */
/* The trace events. Documentation/monitoring.md lists them for users. */

#undef TRACE_SYSTEM
#define TRACE_SYSTEM amfs

#if !defined(_AMFS_TRACEPOINTS_H) || defined(TRACE_HEADER_MULTI_READ)
#define _AMFS_TRACEPOINTS_H

#include <linux/tracepoint.h>

#include "../../uapi/amfs.h"

/* A write section has been opened. */
TRACE_EVENT(amfs_section_begin,
	TP_PROTO(dev_t dev, u64 ino, u32 kind),
	TP_ARGS(dev, ino, kind),
	TP_STRUCT__entry(
		__field(dev_t, dev)
		__field(u64, ino)
		__field(u32, kind)
	),
	TP_fast_assign(
		__entry->dev = dev;
		__entry->ino = ino;
		__entry->kind = kind;
	),
	TP_printk("dev=%d:%d ino=%llu kind=%s",
		  MAJOR(__entry->dev), MINOR(__entry->dev),
		  __entry->ino,
		  __print_symbolic(__entry->kind,
				   { AMFS_SECTION_ONCE, "single" },
				   { AMFS_SECTION_REPEATING, "repeating" },
				   { AMFS_SECTION_BATCH, "batch" },
				   { AMFS_SECTION_ATOMIC, "atomic" },
				   { AMFS_SECTION_ENCLOSING, "enclosing" }))
);

/* A write section has been committed or aborted. */
TRACE_EVENT(amfs_section_end,
	TP_PROTO(dev_t dev, u64 ino, bool committed, bool asked),
	TP_ARGS(dev, ino, committed, asked),
	TP_STRUCT__entry(
		__field(dev_t, dev)
		__field(u64, ino)
		__field(bool, committed)
		__field(bool, asked)
	),
	TP_fast_assign(
		__entry->dev = dev;
		__entry->ino = ino;
		__entry->committed = committed;
		__entry->asked = asked;
	),
	TP_printk("dev=%d:%d ino=%llu by=%s",
		  MAJOR(__entry->dev), MINOR(__entry->dev),
		  __entry->ino,
		  __entry->committed ? "commit" : __entry->asked ? "abort" : "abandonment")
);

/* The dirty pages of a file have been committed or written back, or that has failed. */
TRACE_EVENT(amfs_commit,
	TP_PROTO(dev_t dev, u64 ino, u64 pages, bool writeback, int error),
	TP_ARGS(dev, ino, pages, writeback, error),
	TP_STRUCT__entry(
		__field(dev_t, dev)
		__field(u64, ino)
		__field(u64, pages)
		__field(bool, writeback)
		__field(int, error)
	),
	TP_fast_assign(
		__entry->dev = dev;
		__entry->ino = ino;
		__entry->pages = pages;
		__entry->writeback = writeback;
		__entry->error = error;
	),
	TP_printk("dev=%d:%d ino=%llu pages=%llu writeback=%d error=%d",
		  MAJOR(__entry->dev), MINOR(__entry->dev),
		  __entry->ino, __entry->pages, __entry->writeback, __entry->error)
);

/* A page fault is being served. */
TRACE_EVENT(amfs_fault,
	TP_PROTO(dev_t dev, u64 ino, u64 index, bool store, bool huge),
	TP_ARGS(dev, ino, index, store, huge),
	TP_STRUCT__entry(
		__field(dev_t, dev)
		__field(u64, ino)
		__field(u64, index)
		__field(bool, store)
		__field(bool, huge)
	),
	TP_fast_assign(
		__entry->dev = dev;
		__entry->ino = ino;
		__entry->index = index;
		__entry->store = store;
		__entry->huge = huge;
	),
	TP_printk("dev=%d:%d ino=%llu index=%llu store=%d huge=%d",
		  MAJOR(__entry->dev), MINOR(__entry->dev),
		  __entry->ino, __entry->index, __entry->store, __entry->huge)
);

/* Blocks have been allocated. */
TRACE_EVENT(amfs_alloc,
	TP_PROTO(dev_t dev, u64 block, u64 len, u64 wanted, bool cold),
	TP_ARGS(dev, block, len, wanted, cold),
	TP_STRUCT__entry(
		__field(dev_t, dev)
		__field(u64, block)
		__field(u64, len)
		__field(u64, wanted)
		__field(bool, cold)
	),
	TP_fast_assign(
		__entry->dev = dev;
		__entry->block = block;
		__entry->len = len;
		__entry->wanted = wanted;
		__entry->cold = cold;
	),
	TP_printk("dev=%d:%d block=%llu len=%llu wanted=%llu cold=%d",
		  MAJOR(__entry->dev), MINOR(__entry->dev),
		  __entry->block, __entry->len, __entry->wanted, __entry->cold)
);

/* Pages of a file have changed their tier. */
TRACE_EVENT(amfs_migrate,
	TP_PROTO(dev_t dev, u64 ino, u64 index, u64 pages, bool cold),
	TP_ARGS(dev, ino, index, pages, cold),
	TP_STRUCT__entry(
		__field(dev_t, dev)
		__field(u64, ino)
		__field(u64, index)
		__field(u64, pages)
		__field(bool, cold)
	),
	TP_fast_assign(
		__entry->dev = dev;
		__entry->ino = ino;
		__entry->index = index;
		__entry->pages = pages;
		__entry->cold = cold;
	),
	TP_printk("dev=%d:%d ino=%llu index=%llu pages=%llu to=%s",
		  MAJOR(__entry->dev), MINOR(__entry->dev),
		  __entry->ino, __entry->index, __entry->pages,
		  __entry->cold ? "cold" : "fast")
);

#endif /* _AMFS_TRACEPOINTS_H */

#undef TRACE_INCLUDE_PATH
#define TRACE_INCLUDE_PATH .
#define TRACE_INCLUDE_FILE tracepoints
#include <trace/define_trace.h>
