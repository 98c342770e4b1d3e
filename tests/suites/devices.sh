# shellcheck shell=bash
# What a device held before, and a cold device that is dead or an older copy.

# shellcheck source=/dev/null
. /opt/suites/tap.sh

# usage: is_unknown_to_e2fsck DEVICE
# It gives up with 8 if it finds neither a superblock nor a backup.
is_unknown_to_e2fsck() {
	ends_with 8 'superblock could not be read' e2fsck -n "$1"
}

is_known_to_e2fsck() {
	! is_unknown_to_e2fsck "$1"
}

# usage: has_superblock_of_xfs IMAGE GROUP
has_superblock_of_xfs() {
	[ "$(dd if="$1" bs=4 count=1 skip=$(($2 * 128 << 18)) status=none | tr -d '\0')" = XFSB ]
}

has_no_superblock_of_xfs() {
	local group

	for group in 0 1 2 3; do
		! has_superblock_of_xfs "$1" "$group" || return
	done
}

# usage: make_ext4 IMAGE BLOCK_SIZE
# The image is sparse, and has five groups. Its first superblock is gone, as under a volume.
make_ext4() {
	rm -f "$1"
	truncate -s $((5 * 8 * $2 * $2)) "$1"
	mkfs.ext4 -F -q -b "$2" -N 64 -O ^has_journal,^resize_inode "$1" 2> /dev/null
	dd if=/dev/zero of="$1" bs=1k seek=1 count=1 conv=notrunc status=none
}

cd /tmp || return
for size in 1024 2048 4096; do
	make_ext4 image $size
	make_ext4 cold $size
	check "e2fsck finds a backup for blocks of $size" is_known_to_e2fsck image
	mkfs.amfs -f -q --cold cold image
	check 'mkfs wipes them all' is_unknown_to_e2fsck image
	check 'on the cold device too' is_unknown_to_e2fsck cold
done

# A volume from a mkfs that wiped nothing has the old content in all but its own blocks.
make_ext4 old 4096
dd if=image of=old bs=1M count=16 conv=notrunc status=none
check 'e2fsck finds a backup in an older volume' is_known_to_e2fsck old
check 'fsck.amfs -f -p wipes it' ends_with 1 wiped fsck.amfs -f -p old
check 'e2fsck then finds none' is_unknown_to_e2fsck old

rm image old cold
truncate -s 512M image old
mkfs.amfs -q image
mkfs.xfs -q -d agcount=4 old
check 'XFS has a superblock in its last group' has_superblock_of_xfs old 3
cp --sparse=always old cold
dd if=image of=old bs=1M count=16 conv=notrunc status=none
check 'fsck.amfs finds those of XFS without the first' ends_with 1 'an XFS file system' fsck.amfs -f -p old
check 'and wipes them' has_no_superblock_of_xfs old
amfs tier add -f image cold > /dev/null
check 'so does tier add' has_no_superblock_of_xfs cold

rm old cold
sfdisk -q --wipe never image <<< 'label: gpt' 2> /dev/null
check 'wipefs sees a partition table' succeeds_with gpt wipefs image
mkfs.amfs -f -q image
check 'mkfs wipes its backup too' test -z "$(wipefs --force image)"
rm image

# usage: on_volume OPTIONS COMMAND...
on_volume() {
	local status=0

	mount -t amfs -o "$1" /dev/pmem0 /mnt/amfs || return
	(cd /mnt/amfs && "${@:2}") || status=$?
	umount /mnt/amfs
	return $status
}

# usage: demote NAME...
demote() {
	tee "$@" < /tmp/content > /dev/null && amfs tier demote "$@" > /dev/null
}

# usage: copy FROM TO
copy() {
	dd if="$1" of="$2" bs=1M conv=fsync status=none
}

is_refused() {
	fails_with "$1" mount -t amfs /dev/pmem0 /mnt/amfs
}

# The copy of the cold device is made while the volume is mounted, between two demotions.
replaces_a_file() {
	cp /tmp/content hot && demote deleted && dd if=/dev/cold0 of=/tmp/old-cold bs=1M iflag=direct status=none &&
		rm deleted && demote $'odd\nname' live && fallocate -l 20M reserved
}

lists_the_cold_files() {
	diff <(amfs tier list .) <(printf '%s\n' ./live './odd\nname') &&
		cmp <(setpriv --reuid 1000 amfs tier list -0 .) <(printf '%s\0' ./live $'./odd\nname')
}

head -c 1M /dev/urandom > content
mkfs.amfs -f -q --cold /dev/cold0 /dev/pmem0
on_volume rw demote deleted
copy /dev/pmem0 old-pmem
on_volume rw replaces_a_file
copy /dev/pmem0 new-pmem
copy /dev/cold0 new-cold

copy old-pmem /dev/pmem0
check 'an older copy of the persistent memory is refused' is_refused 'persistent memory is an older copy'
copy new-pmem /dev/pmem0
copy old-cold /dev/cold0
check 'so is one of the cold device' is_refused 'it is an older copy'
check 'fsck -y does not take it' ends_with 4 'it is an older copy' fsck.amfs -y /dev/pmem0
check 'a degraded mount does not read it' on_volume degraded fails_with 'Input/output error' cat live
check 'fsck names what may be wrong with it' ends_with 4 '"/live"' fsck.amfs -p --accept-cold /dev/pmem0
check 'and takes it when told to' ends_with 1 repaired fsck.amfs -y --accept-cold /dev/pmem0
check 'it then mounts' on_volume rw cmp hot /tmp/content

copy new-pmem /dev/pmem0
copy new-cold /dev/cold0
dd if=/dev/zero of=/dev/cold0 bs=4k count=1 conv=fsync status=none
check 'a lost header is sent to fsck' is_refused 'run fsck.amfs'
check 'a device that works is not dropped' ends_with 8 'is not lost' fsck.amfs -y --drop-cold /dev/pmem0
check 'fsck restores the header' ends_with 1 repaired fsck.amfs -p /dev/pmem0
check 'the data is intact' on_volume rw cmp live /tmp/content

blkdiscard -f -z /dev/cold0 2> /dev/null
check 'a dead device is refused, with the cure' is_refused '-o degraded'
check 'persistent memory can be read without it' on_volume ro,degraded cmp hot /tmp/content
check 'status says that it is missing' on_volume degraded succeeds_with MISSING amfs tier status .
check 'the files that need it are listed' on_volume degraded lists_the_cold_files
check 'a remount keeps the option' on_volume degraded mount -o remount,ro /mnt/amfs
check 'the daemon does not start' on_volume degraded fails_with 'without its cold device' amfs tier run .
check 'fsck -y keeps it' succeeds_with --drop-cold fsck.amfs -y /dev/pmem0
check 'fsck -p names the loss, and stops' ends_with 4 'bytes 0 to 1048575 are lost' fsck.amfs -p --drop-cold /dev/pmem0
check 'fsck -y --drop-cold' ends_with 1 '"/live"' fsck.amfs -y --drop-cold /dev/pmem0
check 'the lost data is a hole' on_volume rw cmp live <(head -c 1M /dev/zero)
check 'the rest is intact' on_volume degraded cmp hot /tmp/content
check 'a new device can be added' amfs tier add /dev/pmem0 /dev/cold0
check 'and takes data' on_volume rw demote new
check 'which is there after a mount' on_volume rw cmp new /tmp/content
check 'the volume is clean' fsck.amfs -n /dev/pmem0
