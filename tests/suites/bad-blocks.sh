# shellcheck shell=bash
# fsck on a device with blocks that cannot be read.

# shellcheck source=/dev/null
. /opt/suites/tap.sh

# Prints the first block of the content of a path. awk reads to the end, or the writer would fail.
block() {
	amfs inspect /dev/pmem0 tree "$1" --json |
		awk -F '[ :,]+' '/"runs"/ { runs = 1 } runs && $2 == "\"block\"" && !seen++ { print $3 }'
}

poison() {
	echo "$(($1 * 8 + 3)) 1" > /sys/block/pmem0/badblocks
}

# usage: fsck_says STATUS WORDS OPTION...
fsck_says() {
	local status=0 output

	output=$(fsck.amfs "${@:3}" /dev/pmem0 2>&1) || status=$?
	echo "status $status: $output"
	[ $status = "$1" ] && [[ $output == *"$2"* ]]
}

# As on a device whose driver keeps no list.
unlisted() {
	local status=0

	mount --bind /dev/null /sys/block/pmem0/badblocks
	"$@" || status=$?
	umount /sys/block/pmem0/badblocks
	return $status
}

head -c 12k /dev/urandom > /tmp/content
# Its block is the first that a repair would take.
echo > freed
cp /tmp/content file
mkdir dir
cp /tmp/content dir/stray
touch {1..40}
stray=$(stat -c %i dir/stray) inode=$(stat -c %i 20)
cd /
umount /mnt/amfs
data=$(block /file) bucket=$(block /dir) freed=$(block /freed)
volume mount
rm /mnt/amfs/freed
umount /mnt/amfs

poison "$freed"
check 'a free block is no damage' fsck_says 0 clean -n
poison "$data"
check 'a listed data block is damage' fsck_says 4 "page 0, in block $data, cannot be read" -n
check 'an unlisted one is not read' unlisted fsck_says 0 clean -n
check 'unless with -c' unlisted fsck_says 4 "in block $data, cannot be read" -n -c
poison "$bucket"
poison $((inode / 16))
check 'metadata needs no list' unlisted fsck_says 4 "unreadable memory at block $bucket," -n
check '-p does not accept the loss' fsck_says 4 "\"/20\" (inode $inode): lost" -f -p
check '-y repairs around the blocks' unlisted fsck_says 1 '"/dir" (inode' -y
check '-y names the lost bytes' fsck_says 1 'bytes 0 to 4095 are lost' -y
check 'the volume is then clean' fsck_says 0 clean -n -c

volume mount
check 'the lost page is a hole' cmp -n 4096 /mnt/amfs/file /dev/zero
check 'the others are intact' cmp -i 4096 /mnt/amfs/file /tmp/content
check 'the file without a name is found' cmp "/mnt/amfs/lost+found/#$stray" /tmp/content
check 'the volume fills around the blocks' \
	sh -c 'cat /dev/zero 2>&1 > /mnt/amfs/filler | grep "No space left"'
check_volume

umount /mnt/amfs
poison 1
check 'a block with a fixed place is rewritten' fsck_says 1 'the label is lost' -y
check 'and no other' test "$(wc -l < /sys/block/pmem0/badblocks)" = 4
check 'the volume mounts' volume mount
