// SPDX-License-Identifier: GPL-2.0
/* Shims for persistent memory, files and the page cache. */

#include <linux/blkdev.h>
#include <linux/crc32.h>
#include <linux/dax.h>
#include <linux/falloc.h>
#include <linux/fdtable.h>
#include <linux/fiemap.h>
#include <linux/filelock.h>
#include <linux/fsnotify.h>
#include <linux/libnvdimm.h>
#include <linux/magic.h>
#include <linux/memremap.h>
#include <linux/mm.h>
#include <linux/pagemap.h>
#include <linux/percpu.h>
#include <linux/pid_namespace.h>
#include <linux/ratelimit.h>
#include <linux/rcupdate.h>
#include <linux/rmap.h>
#include <linux/sched/signal.h>
#include <linux/security.h>
#include <linux/sysfs.h>
#include <linux/uaccess.h>
#include <linux/writeback.h>
#include <asm/fpu/api.h>

/* Persistent memory. */

CONSTANT(int, EX_TYPE_DEFAULT_MCE_SAFE);

bool amfs_shim_bdev_is_dax(struct block_device *bdev)
{
	return blk_queue_dax(bdev_get_queue(bdev));
}

u64 amfs_shim_bdev_whole_pages(struct block_device *bdev)
{
	return bdev_nr_bytes(bdev) >> PAGE_SHIFT;
}

/* The pmem driver has one structure for a disk, and makes that the owner of the disk's pages. */
static int amfs_disk_owns_pages(struct device *device, const void *data)
{
	const struct dev_pagemap *pgmap = data;
	struct block_device *bdev = dev_to_bdev(device);

	return pgmap->owner && !bdev_is_partition(bdev) &&
	       bdev->bd_disk->private_data == pgmap->owner;
}

/*
 * Whether stores to the memory of @pgmap can still be lost after a fence, and a flush of its disk
 * would save them. @bdev is any block device: the disk is found from the memory, because a mapped
 * device does not tell what it is made of.
 *
 * The driver offers FUA exactly if the NVDIMMs have flush hint addresses. Their region has the
 * attribute persistence_domain exactly if the platform drains the write queues when the power
 * fails. libnvdimm exports no function for that.
 */
bool amfs_shim_dev_pagemap_needs_flush(struct dev_pagemap *pgmap, struct block_device *bdev)
{
	const struct class *disks = disk_to_dev(bdev->bd_disk)->class;
	struct device *disk = class_find_device(disks, NULL, pgmap, amfs_disk_owns_pages);
	struct kernfs_node *domain = NULL;
	struct device *region;
	bool needs_flush;

	if (!disk)
		return true;
	/* The caller's reference to @pgmap keeps the driver bound to the disk's namespace. */
	region = disk->parent ? disk->parent->parent : NULL;
	if (region)
		domain = sysfs_get_dirent(region->kobj.sd, "persistence_domain");
	needs_flush = !domain && bdev_fua(dev_to_bdev(disk));
	sysfs_put(domain);
	put_device(disk);
	return needs_flush;
}

void amfs_shim_synchronize_rcu_tasks(void)
{
	synchronize_rcu_tasks();
}

void amfs_shim_put_dev_pagemap(struct dev_pagemap *pgmap)
{
	put_dev_pagemap(pgmap);
}

struct page *amfs_shim_pfn_to_page(unsigned long pfn)
{
	return pfn_to_page(pfn);
}

bool amfs_shim_is_pfn_poisoned(unsigned long pfn)
{
	return PageHWPoison(pfn_to_page(pfn));
}

bool amfs_shim_test_set_page_poisoned(struct page *page)
{
	return TestSetPageHWPoison(page);
}

bool amfs_shim_try_activate_super(struct super_block *sb)
{
	return atomic_inc_not_zero(&sb->s_active);
}

bool amfs_shim_is_mapped_file(struct inode *inode)
{
	return mapping_mapped(&inode->i_data);
}

bool amfs_shim_inode_is_open_for_write(struct inode *inode)
{
	return inode_is_open_for_write(inode);
}

bool amfs_shim_inode_is_written_or_dirty(struct inode *inode)
{
	return inode_is_open_for_write(inode) ||
	       mapping_tagged(&inode->i_data, PAGECACHE_TAG_DIRTY) ||
	       mapping_tagged(&inode->i_data, PAGECACHE_TAG_WRITEBACK);
}

bool amfs_shim_is_settled_inode(struct inode *inode)
{
	return inode->i_nlink && !inode_unhashed(inode) && !(inode_state_read_once(inode) & I_NEW);
}

void amfs_shim_pmem_wmb(void)
{
	pmem_wmb();
}

/* Files. */

CONSTANT(int, IOCB_NOWAIT);
CONSTANT(fmode_t, FMODE_READ);
CONSTANT(fmode_t, FMODE_WRITE);
CONSTANT(fmode_t, FMODE_BACKING);
CONSTANT(fmode_t, FMODE_CAN_ODIRECT);
CONSTANT(fmode_t, FMODE_NOCMTIME);
CONSTANT(fmode_t, FMODE_NOWAIT);
CONSTANT(fop_flags_t, FOP_ASYNC_LOCK);
CONSTANT(fop_flags_t, FOP_BUFFER_WASYNC);

unsigned long amfs_shim_file_count(struct file *file)
{
	return file_count(file);
}

bool amfs_shim_iocb_is_dsync(const struct kiocb *request)
{
	return iocb_is_dsync(request);
}

void amfs_shim_file_accessed(struct file *file)
{
	file_accessed(file);
}

void amfs_shim_notify_attributes(struct file *file)
{
	fsnotify_xattr(file->f_path.dentry);
}

void amfs_shim_notify_access(struct file *file)
{
	fsnotify_access(file);
}

void amfs_shim_notify_modified(struct file *file)
{
	fsnotify_modify(file);
}

/* The hook of FS_IOC_SETFLAGS is not exported. Security modules give this one the same meaning. */
int amfs_shim_security_may_set_attributes(struct file *file)
{
	struct iattr request = { .ia_valid = ATTR_CTIME | ATTR_TIMES_SET };

	return security_inode_setattr(file_mnt_idmap(file), file->f_path.dentry, &request);
}

/* Only the last fput() removes the locks that the description itself owns. */
bool amfs_shim_lock_is_final_removal(const struct file_lock *lock)
{
	return (lock->c.flc_flags & FL_CLOSE) && lock->c.flc_owner == lock->c.flc_file;
}

/* Whether a process or a description holds a lock of the kind FL_POSIX or FL_FLOCK. */
static bool holds_lock(struct inode *inode, fl_owner_t owner, unsigned int kind)
{
	struct file_lock_context *context = locks_inode_context(inode);
	struct file_lock_core *held;
	struct list_head *locks;

	if (!context)
		return false;
	locks = kind == FL_FLOCK ? &context->flc_flock : &context->flc_posix;
	guard(spinlock)(&context->flc_lock);
	list_for_each_entry(held, locks, flc_list)
		if (held->flc_owner == owner)
			return true;
	return false;
}

/* A close makes this request whenever the file has locks, even if they are all somebody else's. */
bool amfs_shim_lock_is_dropped_by_close(const struct file_lock *lock)
{
	return (lock->c.flc_flags & FL_CLOSE) &&
	       holds_lock(file_inode(lock->c.flc_file), lock->c.flc_owner,
			  lock->c.flc_flags & (FL_POSIX | FL_FLOCK));
}

bool amfs_shim_lock_is_unlock(struct file_lock *lock)
{
	return lock_is_unlock(lock);
}

struct lock_search {
	struct super_block *sb;
	bool includes_overlays;
};

static int has_record_lock(const void *argument, struct file *file, unsigned int fd)
{
	const struct lock_search *search = argument;
	struct inode *inode = file_inode(file);
	bool is_overlay = inode->i_sb->s_magic == OVERLAYFS_SUPER_MAGIC;

	if (inode->i_sb != search->sb && !(is_overlay && search->includes_overlays))
		return false;
	return holds_lock(inode, current->files, FL_POSIX) || holds_lock(inode, file, FL_POSIX);
}

bool amfs_shim_current_has_record_lock(struct super_block *sb, bool includes_overlays)
{
	struct lock_search search = { sb, includes_overlays };

	return iterate_fd(current->files, 0, has_record_lock, &search);
}

/* copy_file_range() shortens its count to the limit on size before the file system sees a write. */
bool amfs_shim_splice_ends_at_limit(const struct iov_iter *source, u64 end)
{
	return iov_iter_is_bvec(source) && end == rlimit(RLIMIT_FSIZE);
}

int amfs_shim_locks_lock_file_wait(struct file *file, struct file_lock *lock)
{
	return locks_lock_file_wait(file, lock);
}

bool amfs_shim_sb_is_freezing(struct super_block *sb)
{
	return READ_ONCE(sb->s_writers.frozen) != SB_UNFROZEN;
}

void amfs_shim_sb_set_error(struct super_block *sb, int error)
{
	errseq_set(&sb->s_wb_err, error);
}

void amfs_shim_sb_start_level(struct super_block *sb, int level)
{
	__sb_start_write(sb, level);
}

bool amfs_shim_sb_start_intwrite_trylock(struct super_block *sb)
{
	return sb_start_intwrite_trylock(sb);
}

void amfs_shim_sb_end_level(struct super_block *sb, int level)
{
	__sb_end_write(sb, level);
}

/* The page cache. */

CONSTANT(fgf_t, FGP_ACCESSED);
CONSTANT(fgf_t, FGP_CREAT);
CONSTANT(fgf_t, FGP_FOR_MMAP);
CONSTANT(xa_mark_t, PAGECACHE_TAG_DIRTY);
CONSTANT(xa_mark_t, PAGECACHE_TAG_TOWRITE);
CONSTANT(xa_mark_t, XA_PRESENT);

struct folio *amfs_shim_filemap_get_folio_with(struct address_space *mapping, pgoff_t index,
					       fgf_t flags)
{
	return __filemap_get_folio(mapping, index, flags, mapping_gfp_mask(mapping));
}

bool amfs_shim_mapping_allows_fs_reclaim(struct address_space *mapping)
{
	return mapping_gfp_constraint(mapping, __GFP_FS);
}

bool amfs_shim_mapping_tagged(struct address_space *mapping, xa_mark_t tag)
{
	return mapping_tagged(mapping, tag);
}

void amfs_shim_mapping_set_error(struct address_space *mapping, int error)
{
	mapping_set_error(mapping, error);
}

struct folio *amfs_shim_page_folio(struct page *page)
{
	return page_folio(page);
}

void *amfs_shim_folio_address(const struct folio *folio)
{
	return folio_address(folio);
}

pgoff_t amfs_shim_folio_page_index(const struct folio *folio)
{
	return folio->index;
}

struct address_space *amfs_shim_folio_file_mapping(const struct folio *folio)
{
	return folio->mapping;
}

void amfs_shim_folio_get(struct folio *folio)
{
	folio_get(folio);
}

void amfs_shim_folio_put(struct folio *folio)
{
	folio_put(folio);
}

void amfs_shim_folio_lock(struct folio *folio)
{
	folio_lock(folio);
}

bool amfs_shim_folio_test_uptodate(const struct folio *folio)
{
	return folio_test_uptodate(folio);
}

void amfs_shim_folio_mark_uptodate(struct folio *folio)
{
	folio_mark_uptodate(folio);
}

bool amfs_shim_folio_test_dirty(const struct folio *folio)
{
	return folio_test_dirty(folio);
}

void amfs_shim_folio_attach_private(struct folio *folio, void *data)
{
	folio_attach_private(folio, data);
}

void *amfs_shim_folio_detach_private(struct folio *folio)
{
	return folio_detach_private(folio);
}

void *amfs_shim_folio_peek_private(struct folio *folio)
{
	return READ_ONCE(folio->private);
}

void amfs_shim_folio_change_private(struct folio *folio, void *data)
{
	WRITE_ONCE(folio->private, data);
}

bool amfs_shim_folio_trylock(struct folio *folio)
{
	return folio_trylock(folio);
}

bool amfs_shim_folio_mapped(const struct folio *folio)
{
	return folio_mapped(folio);
}

bool amfs_shim_folio_test_mlocked(const struct folio *folio)
{
	return folio_test_mlocked(folio);
}

bool amfs_shim_folio_is_zone_device(const struct folio *folio)
{
	return folio_is_zone_device(folio);
}

/* The part of folio_start_writeback() that takes a clean, locked folio off the dirty ones. */
void amfs_shim_folio_clear_dirty_tags(struct folio *folio)
{
	struct xarray *pages = &folio->mapping->i_pages;
	XA_STATE(xas, pages, folio->index);

	xas_lock_irq(&xas);
	xas_load(&xas);
	if (!folio_test_dirty(folio)) {
		xas_clear_mark(&xas, PAGECACHE_TAG_DIRTY);
		xas_clear_mark(&xas, PAGECACHE_TAG_TOWRITE);
	}
	xas_unlock_irq(&xas);
}

bool amfs_shim_folio_maybe_dma_pinned(struct folio *folio)
{
	return folio_maybe_dma_pinned(folio);
}

/* Processes, each given by any of its threads, alive or not. */

const void *amfs_shim_process_identity(struct task_struct *thread)
{
	return thread->signal;
}

pid_t amfs_shim_task_tgid_vnr(struct task_struct *thread)
{
	return task_tgid_vnr(thread);
}

bool amfs_shim_process_has_exited(struct task_struct *thread)
{
	return !atomic_read(&thread->signal->live);
}

bool amfs_shim_process_is_reaped(struct task_struct *thread)
{
	return !READ_ONCE(thread->signal->nr_threads);
}

/* The thread's own exit_code cannot tell: exit_group() ends the other threads by SIGKILL. */
bool amfs_shim_process_was_killed(struct task_struct *thread)
{
	struct signal_struct *process = thread->signal;

	return (READ_ONCE(process->flags) & SIGNAL_GROUP_EXIT) &&
	       (READ_ONCE(process->group_exit_code) & 0x7f);
}

/* The current task. */

bool amfs_shim_current_descends_from(struct task_struct *ancestor)
{
	struct task_struct *task;

	guard(rcu)();
	for (task = current; task->pid && pid_alive(task); task = rcu_dereference(task->real_parent))
		if (same_thread_group(task, ancestor))
			return true;
	return false;
}

pid_t amfs_shim_current_session(void)
{
	return task_session_nr_ns(current, &init_pid_ns);
}

bool amfs_shim_current_is_killed(void)
{
	return fatal_signal_pending(current);
}

bool amfs_shim_current_is_dumping_core(void)
{
	return current->flags & PF_DUMPCORE;
}

bool amfs_shim_current_is_reclaiming(void)
{
	return current->flags & PF_MEMALLOC;
}

bool amfs_shim_current_avoids_fs_reclaim(void)
{
	return !(current_gfp_context(GFP_KERNEL) & __GFP_FS);
}

void amfs_shim_cond_resched(void)
{
	cond_resched();
}

void amfs_shim_pagefault_disable(void)
{
	pagefault_disable();
}

void amfs_shim_pagefault_enable(void)
{
	pagefault_enable();
}

unsigned int amfs_shim_memalloc_nofs_save(void)
{
	return memalloc_nofs_save();
}

void amfs_shim_memalloc_nofs_restore(unsigned int flags)
{
	memalloc_nofs_restore(flags);
}

/* Counters and the log. */

u64 __percpu *amfs_shim_alloc_percpu_u64s(size_t count)
{
	return __alloc_percpu(array_size(count, sizeof(u64)), __alignof__(u64));
}

u64 amfs_shim_per_cpu_sum_u64(u64 __percpu *counter)
{
	unsigned int cpu;
	u64 sum = 0;

	for_each_possible_cpu(cpu)
		sum += READ_ONCE(*per_cpu_ptr(counter, cpu));
	return sum;
}

bool amfs_shim_log_ratelimit(void)
{
	static DEFINE_RATELIMIT_STATE(state, DEFAULT_RATELIMIT_INTERVAL, DEFAULT_RATELIMIT_BURST);

	return ___ratelimit(&state, KBUILD_MODNAME);
}

void amfs_shim_halt_with(const void *arguments)
{
	panic("amfs: %pA\n", arguments);
}

/* Takes the vector registers until kernel_fpu_end(), unless the processor lacks AVX2. */
bool amfs_shim_try_begin_avx2(void)
{
	if (!cpu_feature_enabled(X86_FEATURE_AVX2))
		return false;
	kernel_fpu_begin_mask(0);
	return true;
}
