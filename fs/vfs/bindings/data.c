// SPDX-License-Identifier: GPL-2.0
/* Shims for persistent memory, files, the page cache and mappings. */

#include <linux/blkdev.h>
#include <linux/crc32.h>
#include <linux/dax.h>
#include <linux/falloc.h>
#include <linux/fiemap.h>
#include <linux/filelock.h>
#include <linux/libnvdimm.h>
#include <linux/memremap.h>
#include <linux/mm.h>
#include <linux/pagemap.h>
#include <linux/percpu.h>
#include <linux/ratelimit.h>
#include <linux/rmap.h>
#include <linux/sched/signal.h>
#include <linux/uaccess.h>
#include <linux/writeback.h>

/* Persistent memory. */

bool amfs_shim_bdev_is_dax(struct block_device *bdev)
{
	return blk_queue_dax(bdev_get_queue(bdev));
}

u64 amfs_shim_bdev_whole_pages(struct block_device *bdev)
{
	return bdev_nr_bytes(bdev) >> PAGE_SHIFT;
}

void amfs_shim_put_dev_pagemap(struct dev_pagemap *pgmap)
{
	put_dev_pagemap(pgmap);
}

struct page *amfs_shim_pfn_to_page(unsigned long pfn)
{
	return pfn_to_page(pfn);
}

int amfs_shim_page_count(struct page *page)
{
	return page_count(page);
}

/* Unlike get_page(), this accepts the count of zero that an idle DAX page has. */
void amfs_shim_get_dax_page(struct page *page)
{
	folio_ref_inc(page_folio(page));
}

void amfs_shim_put_page(struct page *page)
{
	put_page(page);
}

/* copy_mc_to_kernel() may move single bytes, which would tear a concurrent store. */
int amfs_shim_load_mc(const u64 *source, u64 *value)
{
	int error = -EIO;

	asm volatile("1:	movq %[source], %[value]\n"
		     "	xorl %[error], %[error]\n"
		     "2:\n"
		     _ASM_EXTABLE_TYPE(1b, 2b, EX_TYPE_DEFAULT_MCE_SAFE)
		     : [error] "+r" (error), [value] "=&r" (*value)
		     : [source] "m" (*source)
		     : "memory");
	return error;
}

bool amfs_shim_is_pfn_poisoned(unsigned long pfn)
{
	return PageHWPoison(pfn_to_page(pfn));
}

void amfs_shim_set_page_poisoned(struct page *page)
{
	SetPageHWPoison(page);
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

bool amfs_shim_is_settled_inode(struct inode *inode)
{
	return inode->i_nlink && !inode_unhashed(inode) && !(inode_state_read_once(inode) & I_NEW);
}

void amfs_shim_pmem_wmb(void)
{
	pmem_wmb();
}

/* Files. */

CONSTANT(int, IOCB_DSYNC);
CONSTANT(int, IOCB_NOWAIT);
CONSTANT(fmode_t, FMODE_READ);
CONSTANT(fmode_t, FMODE_WRITE);
CONSTANT(fmode_t, FMODE_BACKING);
CONSTANT(fmode_t, FMODE_CAN_ODIRECT);
CONSTANT(fmode_t, FMODE_NOWAIT);
CONSTANT(fop_flags_t, FOP_ASYNC_LOCK);
CONSTANT(fop_flags_t, FOP_BUFFER_WASYNC);

unsigned long amfs_shim_file_count(struct file *file)
{
	return file_count(file);
}

void amfs_shim_file_accessed(struct file *file)
{
	file_accessed(file);
}

/* Only the last fput() removes the locks that the description itself owns. */
bool amfs_shim_lock_is_final_removal(const struct file_lock *lock)
{
	return (lock->c.flc_flags & FL_CLOSE) && lock->c.flc_owner == lock->c.flc_file;
}

int amfs_shim_locks_lock_file_wait(struct file *file, struct file_lock *lock)
{
	return locks_lock_file_wait(file, lock);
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

bool amfs_shim_folio_test_private(const struct folio *folio)
{
	return folio_test_private(folio);
}

void amfs_shim_folio_attach_private(struct folio *folio, void *data)
{
	folio_attach_private(folio, data);
}

void *amfs_shim_folio_detach_private(struct folio *folio)
{
	return folio_detach_private(folio);
}

bool amfs_shim_folio_maybe_dma_pinned(struct folio *folio)
{
	return folio_maybe_dma_pinned(folio);
}

/* Mappings. */

void amfs_shim_vma_desc_set_mixedmap(struct vm_area_desc *desc)
{
	vma_desc_set_flags(desc, VMA_MIXEDMAP_BIT);
}

bool amfs_shim_vma_desc_is_shared(const struct vm_area_desc *desc)
{
	return vma_desc_test(desc, VMA_SHARED_BIT);
}

bool amfs_shim_vma_desc_is_sync(const struct vm_area_desc *desc)
{
	return vma_desc_test(desc, VMA_SYNC_BIT);
}

bool amfs_shim_vma_is_attached(struct vm_area_struct *vma)
{
	return vma_is_attached(vma);
}

pgoff_t amfs_shim_vma_start_pgoff(const struct vm_area_struct *vma)
{
	return vma_start_pgoff(vma);
}

vm_fault_t amfs_shim_vmf_error(int error)
{
	return vmf_error(error);
}

/* The current task. */

bool amfs_shim_current_group_is_dead(void)
{
	return !atomic_read(&current->signal->live);
}

struct pid *amfs_shim_current_tgid(void)
{
	return task_tgid(current);
}

struct pid *amfs_shim_get_pid(struct pid *pid)
{
	return get_pid(pid);
}

/* Once its process is gone, the number of a pid may be given to another. */
pid_t amfs_shim_process_number(struct pid *pid)
{
	return pid_has_task(pid, PIDTYPE_TGID) ? pid_vnr(pid) : 0;
}

bool amfs_shim_current_is_killed(void)
{
	return fatal_signal_pending(current);
}

/* Not by its own exit_code: io_uring's threads may close the files, and they exit with 0. */
bool amfs_shim_current_is_dying_by_signal(void)
{
	struct signal_struct *process = current->signal;

	return (current->flags & PF_EXITING) && (READ_ONCE(process->flags) & SIGNAL_GROUP_EXIT) &&
	       (READ_ONCE(process->group_exit_code) & 0x7f);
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

void amfs_shim_this_cpu_add_u64(u64 __percpu *counter, u64 amount)
{
	this_cpu_add(*counter, amount);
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
