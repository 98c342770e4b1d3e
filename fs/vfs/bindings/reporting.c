// SPDX-License-Identifier: GPL-2.0
/* Shims for sysfs and for reports of errors. */

#include <linux/fserror.h>
#include <linux/kobject.h>
#include <linux/sysfs.h>

int amfs_shim_sysfs_add_file(struct kobject *dir, struct kobj_attribute *file, const char *name,
			     ssize_t (*show)(struct kobject *, struct kobj_attribute *, char *))
{
	*file = (struct kobj_attribute){ .attr = { .name = name, .mode = 0444 }, .show = show };
	sysfs_attr_init(&file->attr);
	return sysfs_create_file(dir, &file->attr);
}

void amfs_shim_super_set_sysfs_name_id(struct super_block *sb)
{
	super_set_sysfs_name_id(sb);
}

/* Nobody can be listening to a volume that is being mounted or unmounted. */
void amfs_shim_fserror_report_volume(struct super_block *sb, int error)
{
	if (READ_ONCE(sb->s_flags) & SB_ACTIVE)
		fserror_report_metadata(sb, error, GFP_ATOMIC);
}
