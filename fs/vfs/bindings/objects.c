// SPDX-License-Identifier: GPL-2.0
/* Shims for mounts, superblocks, inodes, names and attributes. */

#include <linux/fs.h>

#include "../../uapi/amfs.h"

CONSTANT(unsigned int, AMFS_IOC_FBEGIN);
CONSTANT(unsigned int, AMFS_IOC_FABORT);
CONSTANT(unsigned int, AMFS_IOC_FBEGIN_REPEAT);
CONSTANT(unsigned int, AMFS_IOC_GET_COUNTERS);

loff_t amfs_shim_i_size_read(const struct inode *inode)
{
	return i_size_read(inode);
}
