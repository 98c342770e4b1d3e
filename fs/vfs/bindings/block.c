// SPDX-License-Identifier: GPL-2.0
/* Shims for a second block device, readahead, and work in the background. */

#include <linux/anon_inodes.h>
#include <linux/backing-dev.h>
#include <linux/bio.h>
#include <linux/seq_file.h>
#include <linux/workqueue.h>

CONSTANT(blk_mode_t, BLK_OPEN_READ);
CONSTANT(blk_mode_t, BLK_OPEN_WRITE);
CONSTANT(blk_mode_t, BLK_OPEN_RESTRICT_WRITES);
CONSTANT(blk_opf_t, REQ_OP_READ);
CONSTANT(blk_opf_t, REQ_OP_WRITE);
CONSTANT(blk_opf_t, REQ_SYNC);
CONSTANT(gfp_t, GFP_NOIO);
CONSTANT(fmode_t, FMODE_PREAD);

bool amfs_shim_bdev_takes_any_page(struct block_device *bdev)
{
	return bdev_logical_block_size(bdev) <= PAGE_SIZE && !bdev_is_zoned(bdev);
}

unsigned int amfs_shim_bdev_discard_bytes(struct block_device *bdev)
{
	return bdev_max_discard_sectors(bdev) ? bdev_discard_granularity(bdev) : 0;
}

u32 amfs_shim_bdev_number(struct block_device *bdev)
{
	return new_encode_dev(bdev->bd_dev);
}

bool amfs_shim_virt_addr_valid(const void *address)
{
	return virt_addr_valid(address);
}

void amfs_shim_bio_set_offset(struct bio *bio, u64 bytes)
{
	bio->bi_iter.bi_sector = bytes >> SECTOR_SHIFT;
}

void amfs_shim_bio_first_folio(struct folio_iter *iter, struct bio *bio)
{
	bio_first_folio(iter, bio, 0);
}

void amfs_shim_bio_next_folio(struct folio_iter *iter, struct bio *bio)
{
	bio_next_folio(iter, bio);
}

/* Readahead. */

struct folio *amfs_shim_readahead_take_folio(struct readahead_control *control)
{
	return __readahead_folio(control);
}

unsigned int amfs_shim_readahead_count(struct readahead_control *control)
{
	return readahead_count(control);
}

/* A description takes its window from the device that its volume was mounted from. */
void amfs_shim_file_widen_readahead(struct file *file, struct block_device *bdev)
{
	file->f_ra.ra_pages = max(file->f_ra.ra_pages, bdev->bd_disk->bdi->ra_pages);
}

void amfs_shim_file_sync_readahead(struct file *file, pgoff_t index, unsigned long count)
{
	page_cache_sync_readahead(&file_inode(file)->i_data, &file->f_ra, file, index, count);
}

void amfs_shim_file_async_readahead(struct file *file, struct folio *folio, unsigned long count)
{
	page_cache_async_readahead(&file_inode(file)->i_data, &file->f_ra, file, folio, count);
}

void amfs_shim_mapping_read_exactly(struct address_space *mapping, pgoff_t index,
				    unsigned long count)
{
	DEFINE_READAHEAD(control, NULL, NULL, mapping, index);

	page_cache_ra_unbounded(&control, count, 0);
}

bool amfs_shim_folio_test_readahead(const struct folio *folio)
{
	return folio_test_readahead(folio);
}

int amfs_shim_folio_wait_locked_killable(struct folio *folio)
{
	return folio_wait_locked_killable(folio);
}

/* Work. */

void amfs_shim_init_delayed_work(struct delayed_work *work, work_func_t function)
{
	INIT_DELAYED_WORK(work, function);
}

void amfs_shim_queue_long_work(struct delayed_work *work, unsigned int milliseconds)
{
	queue_delayed_work(system_dfl_long_wq, work, msecs_to_jiffies(milliseconds));
}

void amfs_shim_hasten_long_work(struct delayed_work *work)
{
	mod_delayed_work(system_dfl_long_wq, work, 0);
}

/* Files. */

struct file *amfs_shim_file_reopen_as_path(struct file *file)
{
	return dentry_open(&file->f_path, O_PATH, current_cred());
}

void amfs_shim_seq_show_option(struct seq_file *output, const char *name, const char *value)
{
	seq_show_option(output, name, value);
}
