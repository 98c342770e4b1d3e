#!/bin/bash
# stress-ng's file and mmap stressors, one after another, each verifying what it can.

# shellcheck source=tests/suites/tap.sh
. /opt/suites/tap.sh

# usage: stress STRESSOR [OPTION]...
stress() {
	check "$*" run_stressor "--$1" 2 "${@:2}"
}

# stress-ng succeeds when it skips a stressor. Here that is a failure.
run_stressor() {
	stress-ng --temp-path /mnt/amfs --timeout 2 --verify "$@" 2>&1 | tee /tmp/stress.log &&
		grep -q ' passed: 2:' /tmp/stress.log
}

for stressor in access chmod chown dentry dir dirmany fcntl filename flock fpunch fsize \
	getdent lease link lockf lockofd mknod msync msyncmany rename symlink touch utime xattr; do
	stress "$stressor"
done
stress aiol
stress copy-file --copy-file-bytes 256M
stress dirdeep --dirdeep-inodes 2000
stress fallocate --fallocate-bytes 32M
stress fiemap --fiemap-bytes 16M
stress hdd --hdd-bytes 16M --hdd-opts wr-rnd,rd-rnd,fsync
stress hdd --hdd-bytes 16M --hdd-opts direct,iovec
# This one reports a lack of resources if its time runs out between two requests.
stress io-uring --io-uring-ops 4000 --timeout 120
stress iomix --iomix-bytes 16M
stress madvise
stress mmap --mmap-file --mmap-bytes 16M
stress mmap --mmap-file --mmap-bytes 16M --mmap-async --mmap-mprotect
stress open --open-max 1000
stress readahead --readahead-bytes 16M
stress seek --seek-size 16M --seek-punch
stress sendfile
stress sync-file --sync-file-bytes 16M

check_volume
