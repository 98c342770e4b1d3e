// SPDX-License-Identifier: GPL-2.0-only
/*
 * The user ABI of AMFS. Run it in a directory of an AMFS mount that nothing
 * else is using, or name one in AMFS_TEST_DIR. It needs no privilege.
 *
 * Numbers are spelled out here, so that a change to the header fails a test.
 */
#include <fcntl.h>
#include <stddef.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <sys/vfs.h>

#include "amfs.h"
#include "kselftest_harness.h"

#define PAGE		4096
#define NAME		"amfs_abi_test.data"

#define EXPECT_ERRNO(expected, call)					\
	do {								\
		int error = (call) == -1 ? errno : 0;			\
									\
		EXPECT_EQ(expected, error)				\
			TH_LOG("%s", #call);				\
	} while (0)

TEST(numbers)
{
	EXPECT_EQ(0x53464d41, AMFS_SUPER_MAGIC);
	EXPECT_EQ(0x0000a801, AMFS_IOC_FBEGIN);
	EXPECT_EQ(0x0000a802, AMFS_IOC_FABORT);
	EXPECT_EQ(0x0000a803, AMFS_IOC_FBEGIN_REPEAT);
	EXPECT_EQ(0xc100a804, AMFS_IOC_GET_COUNTERS);
	EXPECT_EQ(0xc240a805, AMFS_IOC_GET_FREE_SPACE);
	EXPECT_EQ(0xc040a806, AMFS_IOC_DEFRAG);
}

TEST(counters_layout)
{
	EXPECT_EQ(256, sizeof(struct amfs_counters));
	EXPECT_EQ(0, offsetof(struct amfs_counters, flags));
	EXPECT_EQ(8, offsetof(struct amfs_counters, commits));
	EXPECT_EQ(16, offsetof(struct amfs_counters, aborts));
	EXPECT_EQ(24, offsetof(struct amfs_counters, faults));
	EXPECT_EQ(32, offsetof(struct amfs_counters, pages_copied));
	EXPECT_EQ(40, offsetof(struct amfs_counters, bytes_flushed));
	EXPECT_EQ(48, offsetof(struct amfs_counters, fences));
	EXPECT_EQ(56, offsetof(struct amfs_counters, checks_by_bits));
	EXPECT_EQ(64, offsetof(struct amfs_counters, checks_by_cache));
	EXPECT_EQ(72, offsetof(struct amfs_counters, checks_from_media));
	EXPECT_EQ(80, offsetof(struct amfs_counters, reserved));
}

/* A file that holds "old", with three descriptions of it. */
FIXTURE(file) {
	int directory;
	int owner;
	int writer;
	int reader;
	char buffer[16];
};

FIXTURE_SETUP(file)
{
	const char *path = getenv("AMFS_TEST_DIR") ?: ".";
	struct statfs volume;

	self->directory = open(path, O_RDONLY | O_DIRECTORY);
	ASSERT_LE(0, self->directory)
		TH_LOG("cannot open %s: %m", path);
	ASSERT_EQ(0, fstatfs(self->directory, &volume));
	ASSERT_EQ(AMFS_SUPER_MAGIC, volume.f_type)
		TH_LOG("%s is not on an AMFS mount", path);

	self->owner = openat(self->directory, NAME, O_RDWR | O_CREAT | O_TRUNC, 0600);
	ASSERT_LE(0, self->owner);
	self->writer = openat(self->directory, NAME, O_RDWR);
	ASSERT_LE(0, self->writer);
	self->reader = openat(self->directory, NAME, O_RDONLY);
	ASSERT_LE(0, self->reader);
	ASSERT_EQ(3, pwrite(self->owner, "old", 3, 0));
}

FIXTURE_TEARDOWN(file)
{
	EXPECT_EQ(0, unlinkat(self->directory, NAME, 0));
}

/* The whole file as a string. */
static const char *content(FIXTURE_DATA(file) *self)
{
	memset(self->buffer, 0, sizeof(self->buffer));
	if (pread(self->reader, self->buffer, sizeof(self->buffer) - 1, 0) < 0)
		return strerror(errno);
	return self->buffer;
}

/* Opens a section through the owner, in which the file becomes "changed". */
static void change(struct __test_metadata *_metadata, FIXTURE_DATA(file) *self,
		   unsigned long request)
{
	ASSERT_EQ(0, ioctl(self->owner, request));
	ASSERT_EQ(7, pwrite(self->owner, "changed", 7, 0));
	ASSERT_STREQ("changed", content(self));
}

TEST_F(file, unknown_requests)
{
	__u64 word = 0;

	EXPECT_ERRNO(ENOTTY, ioctl(self->owner, _IO(AMFS_IOC_MAGIC, 0)));
	EXPECT_ERRNO(ENOTTY, ioctl(self->directory, _IO(AMFS_IOC_MAGIC, 0xff)));
	/* A known number with another size is another request. */
	EXPECT_ERRNO(ENOTTY, ioctl(self->owner, _IOWR(AMFS_IOC_MAGIC, 4, __u64), &word));
}

TEST_F(file, begin_errors)
{
	const unsigned long requests[] = { AMFS_IOC_FBEGIN, AMFS_IOC_FBEGIN_REPEAT };

	ASSERT_EQ(0, ioctl(self->owner, AMFS_IOC_FBEGIN));
	for (size_t i = 0; i < ARRAY_SIZE(requests); i++) {
		EXPECT_ERRNO(EBADF, ioctl(self->reader, requests[i]));
		EXPECT_ERRNO(EINVAL, ioctl(self->directory, requests[i]));
		EXPECT_ERRNO(EBUSY, ioctl(self->owner, requests[i]));
		EXPECT_ERRNO(EBUSY, ioctl(self->writer, requests[i]));
	}
}

TEST_F(file, abort_errors)
{
	EXPECT_ERRNO(EINVAL, ioctl(self->owner, AMFS_IOC_FABORT));
	EXPECT_ERRNO(EINVAL, ioctl(self->directory, AMFS_IOC_FABORT));
	change(_metadata, self, AMFS_IOC_FBEGIN);
	EXPECT_ERRNO(EINVAL, ioctl(self->writer, AMFS_IOC_FABORT));
	EXPECT_STREQ("changed", content(self));
}

TEST_F(file, fsync_commits)
{
	change(_metadata, self, AMFS_IOC_FBEGIN);
	EXPECT_EQ(0, fsync(self->owner));
	EXPECT_ERRNO(EINVAL, ioctl(self->owner, AMFS_IOC_FABORT));
	EXPECT_EQ(0, close(self->owner));
	EXPECT_STREQ("changed", content(self));
}

TEST_F(file, abort_restores)
{
	change(_metadata, self, AMFS_IOC_FBEGIN);
	EXPECT_EQ(0, ioctl(self->owner, AMFS_IOC_FABORT));
	EXPECT_STREQ("old", content(self));
	EXPECT_EQ(0, fsync(self->owner));
}

TEST_F(file, last_close_aborts)
{
	int duplicate = dup(self->owner);

	change(_metadata, self, AMFS_IOC_FBEGIN);
	EXPECT_EQ(0, close(self->owner));
	EXPECT_STREQ("changed", content(self));
	EXPECT_EQ(0, close(duplicate));
	EXPECT_STREQ("old", content(self));
}

TEST_F(file, exit_aborts)
{
	pid_t child = fork();
	int status;

	if (child == 0)
		_exit(ioctl(self->owner, AMFS_IOC_FBEGIN) || ftruncate(self->owner, 0));
	ASSERT_EQ(child, waitpid(child, &status, 0));
	ASSERT_EQ(0, status);
	EXPECT_STREQ("old", content(self));
	EXPECT_ERRNO(EIO, fsync(self->owner));
}

TEST_F(file, repeat_opens_the_next_section)
{
	change(_metadata, self, AMFS_IOC_FBEGIN_REPEAT);
	EXPECT_EQ(0, fdatasync(self->owner));
	for (int round = 0; round < 2; round++) {
		EXPECT_EQ(0, ftruncate(self->owner, 1));
		EXPECT_EQ(0, ioctl(self->owner, AMFS_IOC_FABORT));
		EXPECT_STREQ("changed", content(self));
	}
}

TEST_F(file, msync_commits_stores)
{
	char *map = mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED, self->owner, 0);

	ASSERT_NE(MAP_FAILED, map);
	ASSERT_EQ(0, ioctl(self->owner, AMFS_IOC_FBEGIN_REPEAT));
	memcpy(map, "one", 3);
	EXPECT_EQ(0, msync(map, PAGE, MS_SYNC));
	memcpy(map, "two", 3);
	EXPECT_STREQ("two", content(self));
	EXPECT_EQ(0, ioctl(self->owner, AMFS_IOC_FABORT));
	EXPECT_STREQ("one", map);
}

TEST_F(file, others_cannot_commit)
{
	struct iovec bytes = { .iov_base = "refused", .iov_len = 7 };

	change(_metadata, self, AMFS_IOC_FBEGIN);
	EXPECT_EQ(0, fsync(self->reader));
	EXPECT_ERRNO(EBUSY, fsync(self->writer));
	EXPECT_ERRNO(EBUSY, pwritev2(self->writer, &bytes, 1, 0, RWF_DSYNC));
	EXPECT_STREQ("changed", content(self));
	EXPECT_EQ(0, syncfs(self->owner));
	EXPECT_EQ(0, ioctl(self->owner, AMFS_IOC_FABORT));
	EXPECT_STREQ("old", content(self));
}

TEST_F(file, others_learn_of_their_loss_once)
{
	ASSERT_EQ(0, ioctl(self->owner, AMFS_IOC_FBEGIN));
	EXPECT_EQ(4, pwrite(self->writer, "lost", 4, 0));
	EXPECT_EQ(0, ioctl(self->owner, AMFS_IOC_FABORT));
	EXPECT_ERRNO(EIO, fsync(self->writer));
	EXPECT_EQ(0, fsync(self->writer));
}

TEST_F(file, ranges_cannot_shift_in_a_section)
{
	ASSERT_EQ(0, ftruncate(self->owner, 4 * PAGE));
	ASSERT_EQ(0, ioctl(self->owner, AMFS_IOC_FBEGIN));
	EXPECT_ERRNO(EBUSY, fallocate(self->owner, FALLOC_FL_COLLAPSE_RANGE, 0, PAGE));
	EXPECT_ERRNO(EBUSY, fallocate(self->owner, FALLOC_FL_INSERT_RANGE, 0, PAGE));
}

TEST_F(file, map_sync_is_refused)
{
	int flags = MAP_SHARED_VALIDATE | MAP_SYNC;

	EXPECT_ERRNO(EOPNOTSUPP, (long)mmap(NULL, PAGE, PROT_WRITE, flags, self->owner, 0));
}

TEST_F(file, counters_errors)
{
	struct amfs_counters counters = { .flags = 1ULL << 63 };
	void *zeros = mmap(NULL, PAGE, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

	ASSERT_NE(MAP_FAILED, zeros);
	EXPECT_ERRNO(EINVAL, ioctl(self->reader, AMFS_IOC_GET_COUNTERS, &counters));
	EXPECT_ERRNO(EFAULT, ioctl(self->reader, AMFS_IOC_GET_COUNTERS, NULL));
	EXPECT_ERRNO(EFAULT, ioctl(self->reader, AMFS_IOC_GET_COUNTERS, zeros));
}

TEST_F(file, counters_fill_the_whole_structure)
{
	struct amfs_counters counters;

	memset(&counters, 0xff, sizeof(counters));
	counters.flags = 0;
	ASSERT_EQ(0, ioctl(self->directory, AMFS_IOC_GET_COUNTERS, &counters));
	EXPECT_EQ(0, counters.flags);
	for (size_t i = 0; i < ARRAY_SIZE(counters.reserved); i++)
		EXPECT_EQ(0, counters.reserved[i]);
}

TEST_F(file, counters_follow_sections)
{
	struct amfs_counters before = {}, after = {};

	ASSERT_EQ(0, ioctl(self->directory, AMFS_IOC_GET_COUNTERS, &before));
	change(_metadata, self, AMFS_IOC_FBEGIN);
	EXPECT_EQ(0, fsync(self->owner));
	for (int round = 0; round < 2; round++) {
		change(_metadata, self, AMFS_IOC_FBEGIN);
		EXPECT_EQ(0, ioctl(self->owner, AMFS_IOC_FABORT));
	}
	ASSERT_EQ(0, ioctl(self->reader, AMFS_IOC_GET_COUNTERS, &after));
	EXPECT_EQ(before.commits + 1, after.commits);
	EXPECT_EQ(before.aborts + 2, after.aborts);
	EXPECT_LT(before.bytes_flushed, after.bytes_flushed);
	EXPECT_LT(before.fences, after.fences);
}

TEST_F(file, free_space_adds_up)
{
	struct amfs_free_space space;
	__u64 total = 0;

	memset(&space, 0xff, sizeof(space));
	EXPECT_ERRNO(EINVAL, ioctl(self->reader, AMFS_IOC_GET_FREE_SPACE, &space));
	space.flags = 0;
	ASSERT_EQ(0, ioctl(self->directory, AMFS_IOC_GET_FREE_SPACE, &space));
	for (int order = 0; order < AMFS_FREE_CLASSES; order++) {
		EXPECT_LE(space.extents[order] << order, space.blocks[order]);
		EXPECT_GE(space.extents[order] << (order + 1), space.blocks[order]);
		total += space.blocks[order];
	}
	/* The file is still open, and so has its window. */
	EXPECT_LT(0, space.window_blocks);
	EXPECT_LE(space.window_blocks, space.peak_window_blocks);
	EXPECT_LT(space.window_blocks, total);
	for (size_t i = 0; i < ARRAY_SIZE(space.reserved); i++)
		EXPECT_EQ(0, space.reserved[i]);
}

TEST_F(file, defrag_ends_with_the_file)
{
	struct amfs_defrag rest = { .length = 1ULL << 62, .moved = 1 };

	EXPECT_ERRNO(EFAULT, ioctl(self->owner, AMFS_IOC_DEFRAG, NULL));
	EXPECT_ERRNO(EBADF, ioctl(self->reader, AMFS_IOC_DEFRAG, &rest));
	ASSERT_EQ(0, ioctl(self->owner, AMFS_IOC_DEFRAG, &rest));
	EXPECT_EQ(0, rest.length);
	EXPECT_EQ(0, rest.moved);
}

TEST_HARNESS_MAIN
