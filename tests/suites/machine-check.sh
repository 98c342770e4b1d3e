#!/bin/bash
# After a machine check the kernel takes the page out of its own page tables, so this shows what an
# injection by madvise cannot: that AMFS never touches the page again. xtask raises one for each
# line "# poison ADDRESS".

# shellcheck source=tests/suites/tap.sh
. /opt/suites/tap.sh

echo 1 > /sys/devices/system/machinecheck/machinecheck0/check_interval

# usage: block FILE PAGE
block() {
	xfs_io -r -c "fiemap $(($2 * 4))k 4k" "$1" |
		tr -c '0-9\n' ' ' | awk -v sector=$(($2 * 8)) 'NR == 2 { print ($4 + sector - $2) / 8 }'
}

# usage: poison BLOCK
poison() {
	echo "# poison $(($(< /sys/block/pmem0/device/resource) + $1 * 4096))"
	for _ in {1..100}; do
		! grep -q "bytes $(($1 * 4096)) to .* have lost their content" <(dmesg) || return 0
		sleep 0.2
	done
	echo "the module did not hear of block $1" >&2
	return 1
}

# usage: page FILE PAGE
page() {
	dd if="$1" bs=4k skip="$2" count=1 status=none
}

is_lost() {
	{ page "$@" 2>&1 > /dev/null || true; } | grep 'Input/output error'
}

is_intact() {
	cmp <(page file "$1") <(page /tmp/content "$1")
}

fills_the_volume() {
	{ cat /dev/zero 2>&1 > filler || true; } | grep 'No space left'
}

head -c 12k /dev/urandom > /tmp/content
cp /tmp/content file
fallocate -l 4k preallocated
head -c 4k /dev/zero > freed
sync
free_block=$(block freed 0)
rm freed
targets=("$(block file 1)" "$(block preallocated 0)" "$free_block")
for target in "${targets[@]}"; do
	poison "$target"
done

check 'the page gives EIO' is_lost file 1
check 'the page before is intact' is_intact 0
check 'the page after is intact' is_intact 2
check 'a preallocated page takes a write' dd if=/tmp/content of=preallocated bs=4k count=1 conv=notrunc
check 'the volume fills around the poison' fills_the_volume
cd /
check 'remount' sh -c 'umount /mnt/amfs && volume mount'
cd /mnt/amfs || exit
rm filler
check 'the page still gives EIO' is_lost file 1
check 'it takes an overwrite' dd if=/tmp/content of=file bs=4k skip=1 seek=1 count=1 conv=notrunc
check 'the file is whole again' cmp file /tmp/content
check 'the volume fills around the retired blocks' fills_the_volume
# The ACPI driver of a real NVDIMM lists such a page as bad. Nothing does that for the memory that
# `memmap=` reserves, and the block driver would oops if fsck happened to read the page.
for target in "${targets[@]}"; do
	echo "$((target * 8)) 8" > /sys/block/pmem0/badblocks
done
check_volume

# The first block of inodes also has the root's.
cd /mnt/amfs || exit
rm filler
touch inode-{1..40}
exec 3>> inode-40
poison $(($(stat -c %i inode-40) / 16))
check 'a file whose inode is lost takes no write' fails_with 'Input/output error' sh -c 'cat /tmp/content >&3'
check 'the other files still do' cp /tmp/content inode-1
exec 3>&-
