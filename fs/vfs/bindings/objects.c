// SPDX-License-Identifier: GPL-2.0
/* Shims for mounts, superblocks, inodes, names and attributes. */

#include <linux/blkdev.h>
#include <linux/fs.h>
#include <linux/exportfs.h>
#include <linux/fileattr.h>
#include <linux/fs_context.h>
#include <linux/fs_parser.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>
#include <linux/security.h>
#include <linux/slab.h>
#include <linux/statfs.h>

#include "../../uapi/amfs.h"

CONSTANT(unsigned int, AMFS_IOC_FBEGIN);
CONSTANT(unsigned int, AMFS_IOC_FABORT);
CONSTANT(unsigned int, AMFS_IOC_FEND);
CONSTANT(unsigned int, AMFS_IOC_PREFAULT);
CONSTANT(unsigned int, AMFS_IOC_FBEGIN_REPEAT);
CONSTANT(unsigned int, AMFS_IOC_FBEGIN_ENCLOSING);
CONSTANT(unsigned int, AMFS_IOC_GET_COUNTERS);
CONSTANT(unsigned int, AMFS_IOC_GET_FREE_SPACE);
CONSTANT(unsigned int, AMFS_IOC_DEFRAG);
CONSTANT(unsigned int, AMFS_IOC_COMMIT);
CONSTANT(unsigned int, AMFS_IOC_GET_ATTRIBUTES);
CONSTANT(unsigned int, AMFS_IOC_SET_ATTRIBUTES);
CONSTANT(unsigned int, AMFS_IOC_GET_TIERS);
CONSTANT(unsigned int, AMFS_IOC_GET_HEAT);
CONSTANT(unsigned int, AMFS_IOC_MOVE);
CONSTANT(unsigned int, AMFS_IOC_DEMOTE);
CONSTANT(unsigned int, AMFS_IOC_MARK);
CONSTANT(unsigned int, AMFS_IOC_GET_CHANGES);
CONSTANT(unsigned int, AMFS_IOC_GET_HISTORY);
CONSTANT(unsigned int, AMFS_IOC_SNAPSHOT);
CONSTANT(unsigned int, AMFS_IOC_GET_SECTIONS);
CONSTANT(unsigned int, AMFS_IOC_GROW);
CONSTANT(unsigned int, AMFS_IOC_START_BATCH);
CONSTANT(unsigned int, AMFS_IOC_COMMIT_BATCH);
CONSTANT(unsigned int, AMFS_IOC_ABORT_BATCH);
CONSTANT(unsigned int, AMFS_IOC_GET_BATCH_FEATURES);
CONSTANT(unsigned int, FS_IOC_GETFSLABEL);
CONSTANT(unsigned int, FS_IOC_SETFSLABEL);
CONSTANT(unsigned int, FS_IOC_GETVERSION);
CONSTANT(unsigned int, FS_IOC32_GETVERSION);
CONSTANT(unsigned int, FS_IOC_SHUTDOWN);
CONSTANT(unsigned int, FITRIM);
CONSTANT(unsigned long, SB_RDONLY);
CONSTANT(unsigned long, SB_NOSEC);
CONSTANT(unsigned long, SB_POSIXACL);

static void construct_inode(void *inode)
{
	inode_init_once(inode);
}

struct kmem_cache *amfs_shim_inode_cache_create(const char *name, unsigned int size,
						unsigned int align)
{
	return kmem_cache_create(name, size, align, SLAB_RECLAIM_ACCOUNT | SLAB_ACCOUNT,
				 construct_inode);
}

bool amfs_shim_inode_is_being_created(struct super_block *sb, u64 ino)
{
	struct inode *inode;

	guard(rcu)();
	inode = find_inode_by_ino_rcu(sb, ino);
	return inode && (inode_state_read_once(inode) & I_CREATING);
}

bool amfs_shim_inode_is_new(struct inode *inode)
{
	return inode_state_read_once(inode) & I_NEW;
}

void amfs_shim_errorfc(struct fs_context *context, const void *rust_arguments)
{
	errorfc(context, "%pA", rust_arguments);
}

const char *amfs_shim_fs_parameter_string(const struct fs_parameter *parameter)
{
	return parameter->type == fs_value_is_string ? parameter->string : "";
}

int amfs_shim_fs_parse(struct fs_context *context, const struct fs_parameter_spec *specs,
		       struct fs_parameter *parameter, u32 *number)
{
	struct fs_parse_result result;
	int option = fs_parse(context, specs, parameter, &result);

	*number = result.uint_32;
	return option;
}

uid_t amfs_shim_i_uid_read(const struct inode *inode)
{
	return i_uid_read(inode);
}

gid_t amfs_shim_i_gid_read(const struct inode *inode)
{
	return i_gid_read(inode);
}

void amfs_shim_i_uid_write(struct inode *inode, uid_t uid)
{
	i_uid_write(inode, uid);
}

void amfs_shim_i_gid_write(struct inode *inode, gid_t gid)
{
	i_gid_write(inode, gid);
}

struct timespec64 amfs_shim_inode_get_atime(const struct inode *inode)
{
	return inode_get_atime(inode);
}

struct timespec64 amfs_shim_inode_get_mtime(const struct inode *inode)
{
	return inode_get_mtime(inode);
}

struct timespec64 amfs_shim_inode_get_ctime(const struct inode *inode)
{
	return inode_get_ctime(inode);
}

void amfs_shim_inode_set_atime_to_ts(struct inode *inode, struct timespec64 time)
{
	inode_set_atime_to_ts(inode, time);
}

void amfs_shim_inode_set_mtime_to_ts(struct inode *inode, struct timespec64 time)
{
	inode_set_mtime_to_ts(inode, time);
}

void amfs_shim_inode_set_cached_link(struct inode *inode, char *link, int length)
{
	inode_set_cached_link(inode, link, length);
}

u32 amfs_shim_new_encode_dev(dev_t device)
{
	return new_encode_dev(device);
}

dev_t amfs_shim_new_decode_dev(u32 device)
{
	return new_decode_dev(device);
}

bool amfs_shim_sb_rdonly(const struct super_block *sb)
{
	return sb_rdonly(sb);
}

void amfs_shim_super_set_uuid(struct super_block *sb, const u8 *uuid, unsigned int length)
{
	super_set_uuid(sb, uuid, length);
}

__kernel_fsid_t amfs_shim_uuid_to_fsid(u8 *uuid)
{
	return uuid_to_fsid(uuid);
}

void *amfs_shim_alloc_inode_sb(struct super_block *sb, struct kmem_cache *cache, gfp_t gfp)
{
	return alloc_inode_sb(sb, cache, gfp);
}

void amfs_shim_posix_acl_release(struct posix_acl *acl)
{
	posix_acl_release(acl);
}

bool amfs_shim_fileattr_has_fsx(const struct file_kattr *attributes)
{
	return fileattr_has_fsx(attributes);
}

bool amfs_shim_dir_emit(struct dir_context *context, const char *name, int length, u64 ino,
			unsigned int type)
{
	return dir_emit(context, name, length, ino, type);
}

int amfs_shim_security_inode_init_security(struct inode *inode, struct inode *dir,
					   const struct qstr *name, initxattrs take, void *data)
{
	return security_inode_init_security(inode, dir, name, take, data);
}

bool amfs_shim_dir_emit_dots(struct file *file, struct dir_context *context)
{
	return dir_emit_dots(file, context);
}

bool amfs_shim_bdev_read_only(struct block_device *bdev)
{
	return bdev_read_only(bdev);
}

void amfs_shim_mark_inode_dirty_sync(struct inode *inode)
{
	mark_inode_dirty_sync(inode);
}

void amfs_shim_down_write_nested(struct rw_semaphore *semaphore, int subclass)
{
	down_write_nested(semaphore, subclass);
}

void amfs_shim_down_write_nest_lock(struct rw_semaphore *semaphore, struct rw_semaphore *nest)
{
	down_write_nest_lock(semaphore, nest);
}
