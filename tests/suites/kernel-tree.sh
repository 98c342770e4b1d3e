#!/bin/bash
# Unpacks the kernel's source onto the volume, and compares it with the archive after a remount.

# shellcheck source=tests/suites/tap.sh
. /opt/suites/tap.sh

archive=/opt/archive/linux.tar

same_names() {
	diff <(tar --list --file "$archive" | sed 's,/$,,' | LC_ALL=C sort) \
		<(cd /mnt/amfs && find linux | LC_ALL=C sort)
}

check unpack tar --extract --file "$archive"
check_volume
check 'contents and attributes' tar --compare --file "$archive" --directory /mnt/amfs
check 'no other names' same_names
check remove rm -r /mnt/amfs/linux
check_volume
