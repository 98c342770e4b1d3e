#!/bin/bash
# POSIX conformance. /tmp is the second file system that cross-device links need.

conform() {
	/opt/pjdfstest/bin/pjdfstest --secondary-fs /tmp --configuration-file "$@"
}

# pjdfstest's arithmetic for a path of PATH_MAX bytes overflows if the name of
# its directory has nine, as /mnt/amfs does.
mkdir conformance
cd conformance || exit

# Its tests of open(2) leak a writable descriptor, after which no file system
# can be remounted read-only. So the first run skips the tests that remount, and
# they get a process of their own.
sed "/^allow_remount/s/true/false/" /opt/suites/pjdfstest.toml >/tmp/no-remount.toml
conform /tmp/no-remount.toml
conform /opt/suites/pjdfstest.toml erofs

cd /
volume remount
