// SPDX-License-Identifier: GPL-2.0
/* Shims for mappings, their page tables, and the page structures of persistent memory. */

#include <linux/dax.h>
#include <linux/huge_mm.h>
#include <linux/memcontrol.h>
#include <linux/memremap.h>
#include <linux/mm.h>
#include <linux/mm_inline.h>
#include <linux/mmu_notifier.h>
#include <linux/sched/mm.h>
#include <linux/sched/signal.h>
#include <linux/task_io_accounting_ops.h>
#include <linux/userfaultfd_k.h>
#include <asm/futex.h>

/* Mappings. */

CONSTANT(unsigned int, PMD_ORDER);

void amfs_shim_vma_desc_set_hugepage(struct vm_area_desc *desc)
{
	vma_desc_set_flags(desc, VMA_HUGEPAGE_BIT);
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

/* Of all the callers of vm_operations_struct::open, only fork() passes another process's mapping. */
bool amfs_shim_vma_is_being_forked(const struct vm_area_struct *vma)
{
	return vma->vm_mm != current->mm;
}

bool amfs_shim_vma_is_copied_on_fork(const struct vm_area_struct *vma)
{
	return vma->vm_flags & VM_COPY_ON_FORK;
}

bool amfs_shim_userfaultfd_armed(struct vm_area_struct *vma)
{
	return userfaultfd_armed(vma);
}

pgoff_t amfs_shim_vma_start_pgoff(const struct vm_area_struct *vma)
{
	return vma->vm_pgoff;
}

vm_fault_t amfs_shim_vmf_error(int error)
{
	return vmf_error(error);
}

/* Whether a mapping covers any of the pages. It can be asked to be locked, or to belong to @mm. */
bool amfs_shim_mapping_has_vma(struct address_space *mapping, pgoff_t first, pgoff_t last,
			       bool is_locked, const void *mm)
{
	struct rb_node *node;

	i_mmap_lock_read(mapping);
	for (node = rb_first_cached(&mapping->i_mmap); node; node = rb_next(node)) {
		struct vm_area_struct *vma = rb_entry(node, struct vm_area_struct, shared.rb);
		pgoff_t start = vma->vm_pgoff;

		if (start <= last && first < start + vma_pages(vma) &&
		    (!is_locked || (vma->vm_flags & VM_LOCKED)) && (!mm || vma->vm_mm == mm))
			break;
	}
	i_mmap_unlock_read(mapping);
	return node;
}

/* Lists up to @room address spaces in which a task is taking a long-term pin. They are not held. */
size_t amfs_shim_find_pinning_mms(const void **found, size_t room)
{
	struct task_struct *process, *thread;
	size_t count = 0;

	guard(rcu)();
	for_each_process_thread(process, thread)
		if (count < room && (READ_ONCE(thread->flags) & PF_MEMALLOC_PIN) && READ_ONCE(thread->mm))
			found[count++] = READ_ONCE(thread->mm);
	return count;
}

bool amfs_shim_current_is_pinning(void)
{
	return current->flags & PF_MEMALLOC_PIN;
}

/* How many pages of memory the process of @vma can have before the OOM killer runs. */
unsigned long amfs_shim_vma_memory_limit(struct vm_area_struct *vma)
{
	unsigned long limit = totalram_pages();
#ifdef CONFIG_MEMCG
	struct mem_cgroup *own = get_mem_cgroup_from_mm(vma->vm_mm), *group;

	for (group = own; group; group = parent_mem_cgroup(group))
		limit = min(limit, READ_ONCE(group->memory.max));
	mem_cgroup_put(own);
#endif
	return limit;
}

unsigned long amfs_shim_vma_resident_file_pages(struct vm_area_struct *vma)
{
	return get_mm_counter(vma->vm_mm, MM_FILEPAGES);
}

bool amfs_shim_vma_has_other_users(struct vm_area_struct *vma)
{
	return atomic_read(&vma->vm_mm->mm_users) > 1;
}

/*
 * Keeps everybody else out of the current address space until amfs_shim_share_mm(), unless somebody is in
 * it. Whoever enters later, as a debugger does, waits for the lock. No mapping changes, so the
 * sequence count that mmap_write_lock() would raise can stay.
 */
bool amfs_shim_try_seclude_mm(void)
{
	struct mm_struct *mm = current->mm;

	if (!mm || atomic_read(&mm->mm_users) != 1 || !down_write_trylock(&mm->mmap_lock))
		return false;
	if (atomic_read_acquire(&mm->mm_users) == 1 && !mm_has_notifiers(mm))
		return true;
	up_write(&mm->mmap_lock);
	return false;
}

void amfs_shim_share_mm(void)
{
	up_write(&current->mm->mmap_lock);
}

/*
 * Page tables. mm exports nothing that looks at an entry. A locked mapping keeps all its tables but
 * those of the last level, which RCU keeps. Disabled interrupts keep them all, as in gup_fast().
 */

static __always_inline pmd_t *find_pmd(struct mm_struct *mm, unsigned long address)
{
	pgd_t *pgdp = pgd_offset(mm, address), pgd = pgdp_get(pgdp);
	p4d_t *p4dp, p4d;
	pud_t *pudp, pud;

	if (pgd_none(pgd))
		return NULL;
	p4dp = p4d_offset_lockless(pgdp, pgd, address);
	p4d = p4dp_get(p4dp);
	if (!p4d_present(p4d))
		return NULL;
	pudp = pud_offset_lockless(p4dp, p4d, address);
	pud = pudp_get(pudp);
	return pud_present(pud) && !pud_leaf(pud) ? pmd_offset_lockless(pudp, pud, address) : NULL;
}

/* As pte_offset_map_lock(), from an address. The caller is in an RCU read section. */
static __always_inline pte_t *lock_entry(struct vm_area_struct *vma, unsigned long address,
					 spinlock_t **lock)
{
	pmd_t *pmd = find_pmd(vma->vm_mm, address), table;

	if (!pmd)
		return NULL;
	table = pmdp_get_lockless(pmd);
	if (!pmd_present(table) || pmd_leaf(table))
		return NULL;
	*lock = pte_lockptr(vma->vm_mm, &table);
	spin_lock(*lock);
	if (pmd_same(table, pmdp_get_lockless(pmd)))
		return pte_offset_kernel(&table, address);
	spin_unlock(*lock);
	return NULL;
}

static bool maps_folio(pte_t entry, struct folio *folio)
{
	return pte_present(entry) && !pte_protnone(entry) && pte_pfn(entry) == folio_pfn(folio);
}

/* How many of @count entries of one table are alike from @address on: all empty, or all in use. */
size_t amfs_shim_vma_count_entries(struct vm_area_struct *vma, unsigned long address, size_t count,
				   bool *are_empty)
{
	pmd_t *pmd = find_pmd(vma->vm_mm, address), table;
	size_t done = 1;
	pte_t *pte;

	guard(rcu)();
	table = pmd ? pmdp_get_lockless(pmd) : __pmd(0);
	*are_empty = pmd_none(table);
	if (!pmd_present(table) || pmd_leaf(table))
		return count;
	pte = pte_offset_kernel(&table, address);
	*are_empty = pte_none(ptep_get_lockless(pte));
	while (done < count && pte_none(ptep_get_lockless(pte + done)) == *are_empty)
		done++;
	return done;
}

/* The table that has the current process's entry for @address, if any. Interrupts are disabled. */
static __always_inline pte_t *find_own_table(unsigned long address)
{
	pmd_t *pmdp = address < TASK_SIZE_MAX ? find_pmd(current->mm, address) : NULL;
	pmd_t pmd = pmdp ? pmdp_get_lockless(pmdp) : __pmd(0);

	return pmd_present(pmd) && !pmd_leaf(pmd) ? pte_offset_kernel(&pmd, 0) : NULL;
}

/* Whether the current process seems to have a small, writable entry for @address. */
bool amfs_shim_has_writable_entry(unsigned long address)
{
	pte_t *table;

	guard(irqsave)();
	table = current->mm ? find_own_table(address) : NULL;
	return table && pte_write(ptep_get_lockless(table + pte_index(address)));
}

/*
 * As folio_clear_dirty_for_io(), without its walk of all mappings. It returns false and does nothing unless
 * the only entry of the locked @folio is clean and read-only, at @base plus its position.
 */
bool amfs_shim_folio_clean_if_protected(struct folio *folio, unsigned long base)
{
	unsigned long address = base + (folio->index << PAGE_SHIFT);
	pte_t *table, entry;

	/* Only fork() adds an entry to a locked folio, and that is a copy of the one that is seen below. */
	if (!current->mm || !folio_test_dirty(folio) || folio_mapcount(folio) != 1)
		return false;
	smp_rmb();
	scoped_guard(irqsave) {
		table = find_own_table(address);
		entry = table ? ptep_get_lockless(table + pte_index(address)) : __pte(0);
	}
	if (!maps_folio(entry, folio) || pte_write(entry) || pte_dirty(entry))
		return false;
	folio_cancel_dirty(folio);
	/* That has counted the page as one which will never be written. */
	task_io_account_cancelled_write(-PAGE_SIZE);
	return true;
}

/*
 * Looks at those pages of @mapping among @indices that have a bit in @which. The current process may map
 * them at @base plus their positions. Only folios with @note as their private data count, whose only entry
 * is there and is writable. For each of those, it sets a bit in the result's high half if the entry is
 * dirty, or in the low half if nothing can have changed the folio. For each dirty entry it puts a
 * reference to the folio in that place of @folios.
 */
u32 amfs_shim_look_at_entries(struct address_space *mapping, unsigned long base, const u64 *indices,
			      u16 which, u8 note, struct folio **folios)
{
	unsigned long chunk = -1;
	pte_t *table = NULL;
	u32 found = 0;

	if (!current->mm || mm_has_notifiers(current->mm))
		return 0;
	guard(irqsave)();
	for (; which; which &= which - 1) {
		unsigned int rank = __ffs(which);
		pgoff_t index = READ_ONCE(indices[rank]);
		unsigned long address = base + (index << PAGE_SHIFT);
		struct folio *folio;
		pte_t *pte, entry;

		if (address >> PMD_SHIFT != chunk) {
			table = find_own_table(address);
			chunk = address >> PMD_SHIFT;
		}
		if (!table)
			continue;
		pte = table + pte_index(address);
		entry = ptep_get_lockless(pte);
		if (!pte_present(entry) || pte_protnone(entry) || !pte_write(entry) || pte_special(entry))
			continue;
		/* The folios of a mapping of ours are single pages. */
		folio = (struct folio *)pte_page(entry);
		if (READ_ONCE(folio->mapping) != mapping || folio->index != index ||
		    (unsigned long)READ_ONCE(folio->private) != note || folio_mapcount(folio) != 1)
			continue;
		if (pte_dirty(entry)) {
			if (!folio_try_get(folio))
				continue;
			/* The folio may have been freed and reused before that. */
			if (READ_ONCE(folio->mapping) == mapping && folio->index == index) {
				folios[rank] = folio;
				found |= 0x10000u << rank;
			} else {
				folio_put(folio);
			}
			continue;
		}
		/* Whoever has another entry or a pin dirties the folio before giving that up. */
		smp_rmb();
		if (folio_maybe_dma_pinned(folio))
			continue;
		smp_rmb();
		if (folio_test_dirty(folio))
			continue;
		/* Migration replaces the entry before it takes the flag away. */
		smp_rmb();
		if (pte_same(entry, ptep_get_lockless(pte)))
			found |= 1 << rank;
	}
	return found;
}

/*
 * Makes the entry at @address writable if it maps @folio, and if nobody else relies on a fault there.
 * If the folio @is_clean, the entry must be the only way to it. The entry becomes dirty if it @dirties.
 */
static __always_inline bool open_entry(struct vm_area_struct *vma, unsigned long address,
				       struct folio *folio, bool is_clean, bool dirties)
{
	const vm_flags_t needed = VM_SHARED | VM_WRITE;
	spinlock_t *lock;
	pte_t *pte, entry;
	bool may_open;

	if ((vma->vm_flags & needed) != needed || userfaultfd_armed(vma))
		return false;
	if (is_clean && (mm_has_notifiers(vma->vm_mm) || folio_mapcount(folio) != 1))
		return false;
	guard(rcu)();
	pte = lock_entry(vma, address, &lock);
	if (!pte)
		return false;
	entry = ptep_get(pte);
	may_open = maps_folio(entry, folio) &&
		   (dirties || !pgtable_supports_soft_dirty() || pte_soft_dirty(entry));
	/* The processor dirties no entry that is read-only, and takes a new right without a flush. */
	if (may_open && !pte_write(entry)) {
		entry = pte_mkyoung(pte_mkwrite_novma(entry));
		set_pte_at(vma->vm_mm, address, pte, dirties ? pte_mkdirty(entry) : entry);
	}
	spin_unlock(lock);
	return may_open;
}

bool amfs_shim_vma_open_dirty(struct vm_area_struct *vma, unsigned long address, struct folio *folio)
{
	return open_entry(vma, address, folio, false, true);
}

bool amfs_shim_vma_keep_open(struct vm_area_struct *vma, unsigned long address, struct folio *folio)
{
	return open_entry(vma, address, folio, true, false);
}

/* Does as much of filemap_dirty_folio() as leads writeback to the locked @folio, which stays clean. */
bool amfs_shim_vma_open_for_store(struct vm_area_struct *vma, unsigned long address,
				  struct folio *folio)
{
	struct address_space *mapping = folio->mapping;

	xa_lock_irq(&mapping->i_pages);
	__xa_set_mark(&mapping->i_pages, folio->index, PAGECACHE_TAG_DIRTY);
	xa_unlock_irq(&mapping->i_pages);
	__mark_inode_dirty(mapping->host, I_DIRTY_PAGES);
	return open_entry(vma, address, folio, true, true);
}

/* Takes the fault that a store to @address would take. Adding 0 in one step loses nobody's store. */
int amfs_shim_fault_as_store(void __user *address)
{
	int old;

	return arch_futex_atomic_op_inuser(FUTEX_OP_ADD, 0, &old, PTR_ALIGN_DOWN(address, sizeof(u32)));
}

/* Returns false if a device or a guest may have copies of the entries. Only mm can tell those. */
bool amfs_shim_vma_start_protecting(struct vm_area_struct *vma)
{
	inc_tlb_flush_pending(vma->vm_mm);
	return !mm_has_notifiers(vma->vm_mm);
}

/* As folio_mkclean() for one entry of a dirty @folio, but for the flush. */
void amfs_shim_vma_protect_entry(struct vm_area_struct *vma, unsigned long address,
				 struct folio *folio)
{
	spinlock_t *lock;
	pte_t *pte, entry;

	guard(rcu)();
	pte = lock_entry(vma, address, &lock);
	if (!pte)
		return;
	entry = ptep_get(pte);
	if (maps_folio(entry, folio) && pte_write(entry)) {
		entry = ptep_get_and_clear(vma->vm_mm, address, pte);
		set_pte_at(vma->vm_mm, address, pte, pte_mkclean(pte_wrprotect(entry)));
	}
	spin_unlock(lock);
}

/*
 * No function that flushes the TLB is exported. But tlb_finish_mmu() flushes the whole address space
 * if another flush is pending, so zapping no page does that.
 */
void amfs_shim_vma_finish_protecting(struct vm_area_struct *vma)
{
	zap_vma_range(vma, vma->vm_start, 0);
	dec_tlb_flush_pending(vma->vm_mm);
}

/* munlock() passes over persistent memory, and would leave it counted as locked. */
static void uncount_locked(struct vm_area_struct *vma, struct folio *folio)
{
	if ((vma->vm_flags & VM_LOCKED) && folio_is_zone_device(folio) &&
	    folio_test_clear_mlocked(folio))
		zone_stat_mod_folio(folio, NR_MLOCK, -folio_nr_pages(folio));
}

/* As vm_insert_pages(), which would make the mapping VM_MIXEDMAP. Drops a reference to each page. */
int amfs_shim_vma_insert_pages(struct vm_area_struct *vma, unsigned long address,
			       struct page **pages, size_t count)
{
	struct mmap_action action = {
		.map_kernel = { .start = address, .pages = pages, .nr_pages = count },
	};
	int error = map_kernel_pages_complete(vma, &action);

	for (size_t index = 0; index < count; index++) {
		uncount_locked(vma, page_folio(pages[index]));
		put_page(pages[index]);
	}
	return error;
}

/* Drops a reference to @folio. */
vm_fault_t amfs_shim_vmf_insert_huge_folio(struct vm_fault *vmf, struct folio *folio)
{
	vm_fault_t outcome = vmf_insert_folio_pmd(vmf, folio, false);

	uncount_locked(vmf->vma, folio);
	folio_put(folio);
	return outcome;
}

/*
 * The page structures of persistent memory. An idle one has no reference. The caller of each of these
 * passes frames within one aligned 2 MiB, and has the lock for those.
 */

/* Breaks up the large folio that holds @pfn, if there is one. Returns false if it is in use. */
bool amfs_shim_dax_make_small(unsigned long pfn)
{
	struct folio *folio = pfn_folio(pfn);

	if (!folio_test_large(folio))
		return true;
	if (folio_ref_count(folio))
		return false;
	dax_folio_reset_order(folio);
	return true;
}

/*
 * A small page that has been lent is *held*: it has a reference of ours, and PG_checked. Otherwise whoever
 * drops its last reference would go on to free_zone_device_folio(), while it may be becoming a tail page.
 */

/* Whether the page at @pfn is small, and has no reference but ours. This needs no lock. */
bool amfs_shim_dax_is_small_and_idle(unsigned long pfn)
{
	struct page *page = pfn_to_page(pfn);

	return !PageCompound(page) && page_ref_count(page) == test_bit(PG_checked, &page->flags.f);
}

/* Ends the holding of @count small pages, up to the first that is in use. Returns how many are idle. */
size_t amfs_shim_dax_take_back(unsigned long pfn, size_t count)
{
	struct page *page = pfn_to_page(pfn);
	size_t done;

	for (done = 0; done < count; done++, page++) {
		struct folio *folio = (struct folio *)page;

		if (!page_ref_count(page))
			continue;
		if (!folio_test_checked(folio) || !page_ref_freeze(page, 1))
			break;
		folio_clear_checked(folio);
	}
	return done;
}

/* Ends the holding of all of @count small pages. */
void amfs_shim_dax_let_go(unsigned long pfn, size_t count)
{
	for (struct page *page = pfn_to_page(pfn); count--; page++) {
		if (folio_test_checked((struct folio *)page)) {
			folio_clear_checked((struct folio *)page);
			put_page(page);
		}
	}
}

/* A shared futex is known by the file and the index that it finds in the folio. */
static void set_owner(struct folio *folio, struct address_space *mapping, pgoff_t index)
{
	WRITE_ONCE(folio->index, index);
	WRITE_ONCE(folio->mapping, mapping);
}

/* Takes a reference to each of @count small pages, which hold those of @mapping from @index on. */
void amfs_shim_dax_get_pages(unsigned long pfn, size_t count, struct address_space *mapping,
			     pgoff_t index, struct page **pages)
{
	struct page *page = pfn_to_page(pfn);

	for (size_t done = 0; done < count; done++, page++) {
		struct folio *folio = (struct folio *)page;
		bool is_held = folio_test_checked(folio);

		set_owner(folio, mapping, index + done);
		if (!is_held)
			folio_set_checked(folio);
		page_ref_add(page, is_held ? 1 : 2);
		pages[done] = page;
	}
}

bool amfs_shim_dax_is_large(unsigned long pfn)
{
	return folio_test_large(pfn_folio(pfn));
}

/* As amfs_shim_dax_get_pages(), for all of the 2 MiB as one folio. If they are small, they are idle. */
struct folio *amfs_shim_dax_get_huge_folio(unsigned long pfn, struct address_space *mapping,
					   pgoff_t index)
{
	struct folio *folio = pfn_folio(pfn);

	if (folio_test_large(folio)) {
		folio_ref_inc(folio);
	} else {
		struct dev_pagemap *pgmap = folio->pgmap;

		/* This locks the folio, and takes references that only other types of memory drop. */
		zone_device_page_init(&folio->page, pgmap, PMD_ORDER);
		percpu_ref_put_many(&pgmap->ref, 1 << PMD_ORDER);
		folio_unlock(folio);
	}
	set_owner(folio, mapping, index);
	return folio;
}

/* Makes those of the pages that name @mapping, or all if that is NULL, name no file. */
void amfs_shim_dax_disown(unsigned long pfn, size_t count, struct address_space *mapping)
{
	struct folio *folio = pfn_folio(pfn);

	if (folio_test_large(folio))
		count = 1;
	for (struct page *page = &folio->page; count--; page++)
		if (page->mapping && (!mapping || page->mapping == mapping))
			set_owner((struct folio *)page, NULL, 0);
}
