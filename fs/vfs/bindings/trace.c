// SPDX-License-Identifier: GPL-2.0
/* Shims that only the test build has. */

#include <linux/iov_iter.h>

bool amfs_shim_user_backed_iter(const struct iov_iter *iter)
{
	return user_backed_iter(iter);
}

/* A step that consumes nothing ends the iteration. */
static size_t measure(void *base, size_t progress, size_t len, void *result, void *unused)
{
	*(size_t *)result = len;
	return len;
}

static size_t measure_user(void __user *base, size_t progress, size_t len, void *result,
			   void *unused)
{
	return measure(NULL, progress, len, result, unused);
}

/* How many of the next `len` bytes a copy from `iter` moves in its first step. */
size_t amfs_shim_iov_iter_next_segment(const struct iov_iter *iter, size_t len)
{
	struct iov_iter probe = *iter;
	size_t segment = 0;

	iterate_and_advance(&probe, len, &segment, measure_user, measure);
	return segment;
}
