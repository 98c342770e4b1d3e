// Moves money between two files, each of which holds a balance: transfer FROM TO AMOUNT

#include <err.h>
#include <fcntl.h>
#include <libamfs.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static long add(int fd, long amount)
{
	long balance = 0;

	if (pread(fd, &balance, sizeof(balance), 0) < 0)
		err(1, "read");
	balance += amount;
	if (pwrite(fd, &balance, sizeof(balance), 0) != sizeof(balance))
		err(1, "write");
	return balance;
}

int main(int argc, char **argv)
{
	int fds[2];
	long from, to;

	if (argc != 4)
		errx(2, "usage: transfer FROM TO AMOUNT");
	for (int i = 0; i < 2; i++) {
		fds[i] = open(argv[1 + i], O_RDWR | O_CREAT, 0666);
		if (fds[i] < 0)
			err(1, "%s", argv[1 + i]);
		if (fbegin(fds[i]))
			errx(1, "%s: %s", argv[1 + i], amfs_error());
	}

	from = add(fds[0], -atol(argv[3]));
	to = add(fds[1], atol(argv[3]));
	if (from < -100)
		errx(1, "overdrawn"); /* Exiting aborts both sections. */
	if (fcommit_together(fds, 2))
		errx(1, "%s", amfs_error());
	printf("%ld %ld\n", from, to);
	return 0;
}
