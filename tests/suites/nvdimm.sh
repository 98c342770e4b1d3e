# shellcheck shell=bash
# The steps of Documentation/install.md on an NVDIMM that ACPI describes.

# shellcheck source=/dev/null
. /opt/suites/tap.sh

# usage: namespace MODE
# Prints the device of a new namespace that takes all of the NVDIMM.
namespace() {
	ndctl destroy-namespace --bus=ACPI.NFIT --force all > /dev/null 2>&1 || true
	ndctl create-namespace --bus=ACPI.NFIT --mode="$1" | sed -n 's|.*"blockdev":"\(.*\)".*|/dev/\1|p'
}

# usage: on DEVICE COMMAND...
on() {
	mount -t amfs "$1" /mnt/amfs || return
	(cd /mnt/amfs && "${@:2}")
	local status=$?
	umount /mnt/amfs && fsck.amfs -n "$1" && return $status
}

works() {
	mkfs.amfs -f -q "$1" && on "$1" amfs-exercise --seed 1 --operations 200 file
}

# usage: fill MEBIBYTES
fill() {
	xfs_io -f -c "pwrite -q -b 1m -S $1 0 $1m" "filled-$1" && cksum filled-* > /tmp/sums
}

is_intact() {
	cksum filled-* | diff /tmp/sums -
}

region=$(ndctl list --bus=ACPI.NFIT --regions | sed -n 's/.*"dev":"\(region.*\)".*/\1/p')
ndctl disable-region "$region" 2> /dev/null
check 'the labels are initialised' ndctl init-labels --force all
ndctl enable-region "$region" 2> /dev/null

device=$(namespace raw)
mkfs.amfs -f -q "$device"
check 'a raw namespace is refused, with the cure' fails_with fsdax mount -t amfs "$device" /mnt/amfs

device=$(namespace fsdax)
check 'an fsdax namespace' works "$device"

sfdisk -q --wipe always "$device" <<< $'label: gpt\nsize=32M\nsize=32M\nsize=200M'
check 'a partition' works "${device}p2"

mkfs.amfs -f -q "${device}p1"
check 'a second one is refused meanwhile' \
	on "${device}p2" fails_with 'another file system' mount -t amfs "${device}p1" /mnt/spare

# The second part lies before the first, so a wrong offset would show.
first="0 65536 linear ${device}p2 0"
dmsetup create joined --table "$first"
dmsetup mknodes
check 'dm-linear' works /dev/mapper/joined
check 'it holds 20 MiB' on /dev/mapper/joined fill 20
dmsetup reload joined <<< "$first
65536 65536 linear ${device}p1 0
131072 409600 linear ${device}p3 0"
dmsetup resume joined
check 'amfs grow' succeeds_with 'grown from 32.00 MiB to 264.00 MiB' amfs grow /dev/mapper/joined
check 'the old data is intact' on /dev/mapper/joined is_intact
check 'the new space takes 60 MiB' on /dev/mapper/joined fill 60
check 'which is intact after a mount' on /dev/mapper/joined is_intact
dmsetup remove joined

# usage: shuffled PIECES SECTORS
# Makes a device of pieces that lie in reverse order.
shuffled() {
	local piece

	for ((piece = 0; piece < $1; piece++)); do
		echo "$((piece * $2)) $2 linear ${device}p3 $((($1 - 1 - piece) * $2))"
	done | dmsetup create shuffled
	dmsetup mknodes
}

# The tools reach the device through its driver, so they disagree with a module that goes astray.
shuffled 1024 56
check 'dm-linear of 1024 pieces' works /dev/mapper/shuffled
check 'a write crosses them' on /dev/mapper/shuffled cp /usr/bin/bash .
check 'and so does a read' on /dev/mapper/shuffled cmp /usr/bin/bash bash
check 'and a mapping' on /dev/mapper/shuffled ./bash -c true
dmsetup remove shuffled

shuffled 1025 56
mkfs.amfs -f -q /dev/mapper/shuffled
check 'more are refused' fails_with '1024 pieces' mount -t amfs /dev/mapper/shuffled /mnt/amfs
dmsetup remove shuffled

sfdisk -q --wipe-partitions always "$device" <<< $'label: dos\nstart=2049,size=32M'
mkfs.amfs -f -q "${device}p1"
check 'a partition between pages is refused' fails_with 'DAX' mount -t amfs "${device}p1" /mnt/amfs
