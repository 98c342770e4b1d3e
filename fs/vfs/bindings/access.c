// SPDX-License-Identifier: GPL-2.0
/* Shims for checks of access. An id is a number on the volume. */

#include <linux/capability.h>
#include <linux/cred.h>
#include <linux/fs.h>
#include <linux/mnt_idmapping.h>
#include <linux/posix_acl.h>

CONSTANT(int, IOCB_APPEND);
CONSTANT(fmode_t, FMODE_CREATED);

bool amfs_shim_current_is_owner(struct mnt_idmap *idmap, const struct inode *inode)
{
	if (idmap == &nop_mnt_idmap)
		return uid_valid(inode->i_uid) && uid_eq(inode->i_uid, current_fsuid());
	return vfsuid_eq_kuid(i_uid_into_vfsuid(idmap, inode), current_fsuid());
}

bool amfs_shim_current_in_owning_group(struct mnt_idmap *idmap, const struct inode *inode)
{
	if (idmap == &nop_mnt_idmap)
		return in_group_p(inode->i_gid);
	return vfsgid_in_group_p(i_gid_into_vfsgid(idmap, inode));
}

uid_t amfs_shim_current_user_on_mount(struct mnt_idmap *idmap, const struct inode *inode)
{
	return __kuid_val(idmap == &nop_mnt_idmap ? current_fsuid() :
						    mapped_fsuid(idmap, i_user_ns(inode)));
}

/* (uid_t)-1 if the volume has no number for the task. */
uid_t amfs_shim_current_user_on_volume(struct mnt_idmap *idmap, const struct inode *inode)
{
	struct user_namespace *volume = i_user_ns(inode);

	return from_kuid(volume, mapped_fsuid(idmap, volume));
}

bool amfs_shim_current_in_group(struct mnt_idmap *idmap, const struct inode *inode, gid_t id)
{
	struct user_namespace *volume = i_user_ns(inode);

	return vfsgid_in_group_p(make_vfsgid(idmap, volume, make_kgid(volume, id)));
}

bool amfs_shim_current_keeps_setgid(struct mnt_idmap *idmap, const struct inode *inode)
{
	return in_group_or_capable(idmap, inode, i_gid_into_vfsgid(idmap, inode));
}

/* Whether each owner that the request names is the present one, or the caller's. */
bool amfs_shim_iattr_gives_to_current(struct mnt_idmap *idmap, const struct iattr *request,
				      const struct inode *inode)
{
	if (i_uid_needs_update(idmap, request, inode) &&
	    !vfsuid_eq_kuid(request->ia_vfsuid, current_fsuid()))
		return false;
	return !i_gid_needs_update(idmap, request, inode) || vfsgid_in_group_p(request->ia_vfsgid);
}

#ifdef CONFIG_PREEMPT_RT
#error "AMFS cannot tell who holds an i_rwsem under PREEMPT_RT"
#endif

/* A writer leaves its task in `owner`. Bit 0 there marks a reader, and bit 1 is only a hint. */
bool amfs_shim_current_has_locked_inode(const struct inode *inode)
{
	return (atomic_long_read(&inode->i_rwsem.owner) & ~2UL) == (unsigned long)current;
}

bool amfs_shim_is_access_acl_cached(const struct inode *inode)
{
	return !is_uncached_acl(READ_ONCE(inode->i_acl));
}

void amfs_shim_set_lookups_trust_mode(struct inode *inode, bool trust)
{
	spin_lock(&inode->i_lock);
	if (trust)
		inode->i_opflags |= IOP_FASTPERM_MAY_EXEC;
	else
		inode->i_opflags &= ~IOP_FASTPERM_MAY_EXEC;
	spin_unlock(&inode->i_lock);
}

struct mnt_idmap *amfs_shim_file_mnt_idmap(const struct file *file)
{
	return file_mnt_idmap(file);
}
