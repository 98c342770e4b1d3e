# shellcheck shell=bash
# What the mount option `errors` does when the module meets damage. With the argument `panic`, the
# guest must not survive.

# shellcheck source=/dev/null
. /opt/suites/tap.sh

# Mounts a new volume on which the inode of the file `bad` has a wrong checksum.
mount_damaged() {
	local inode

	cd /
	umount /mnt/amfs
	volume format
	volume mount
	echo good > /mnt/amfs/good
	touch /mnt/amfs/bad
	inode=$(stat -c %i /mnt/amfs/bad)
	umount /mnt/amfs
	printf damage | dd of=/dev/pmem0 bs=1 seek=$((inode * 256 + 8)) conv=fsync status=none
	mount -t amfs -o "$1" /dev/pmem0 /mnt/amfs
	cd /mnt/amfs || return
}

fails_with() {
	local message=$1 output

	shift
	! output=$("$@" 2>&1) && [[ $output == *"$message"* ]]
}

if [ "${1-}" = panic ]; then
	mount_damaged errors=panic
	stat bad
fi

mount_damaged errors=continue
check 'continue: shown' grep -q 'amfs.*errors=continue' /proc/mounts
check 'continue: the damage is an error' fails_with 'needs cleaning' stat bad
check 'continue: the log says where' sh -c 'dmesg | grep "pmem0: bad checksum of an inode at block"'
check 'continue: still writable' touch new

mount_damaged rw
check 'default: writable until it meets damage' touch new
check 'default: the damage is an error' fails_with 'needs cleaning' stat bad
check 'default: then read-only' fails_with 'Read-only' touch newer
check 'default: shown as such' grep -q 'amfs.*emergency_ro' /proc/mounts
check 'default: still readable' grep -q good good
check 'default: a remount does not undo it' fails_with fsck mount -o remount,rw /mnt/amfs
check 'a wrong value is named' fails_with 'errors needs' mount -o remount,errors=ignore /mnt/amfs

cd /
check 'fsck refuses a volume that is mounted for writing' fails_with mounted fsck.amfs -a /dev/pmem0
mount -o remount,ro /mnt/amfs
check 'mounted read-only, it finds the damage and repairs nothing' fails_with 'not repaired, because it is mounted' fsck.amfs -y /dev/pmem0
umount /mnt/amfs
check 'fsck repairs the device' fails_with '"/bad"' fsck.amfs -y /dev/pmem0
volume mount
check 'the other files are kept' test "$(echo /mnt/amfs/*)" = '/mnt/amfs/good /mnt/amfs/new'
mount -o remount,ro /mnt/amfs
check 'fsck checks a read-only mount as init asks' succeeds_with clean fsck -T -t amfs -a -v /dev/pmem0
check_volume
