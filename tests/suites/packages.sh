# shellcheck shell=bash
# The Debian packages, as an administrator and a programmer use them.

# shellcheck source=/dev/null
. /opt/suites/tap.sh

# Only the installed module is left of the build. One that DKMS has built takes its place.
rmmod amfs
umount /opt/amfs
PATH=/usr/sbin:/usr/bin
[ ! -e /opt/packages/amfs.ko ] || cp /opt/packages/amfs.ko "/lib/modules/$(uname -r)"

uuid=0c9a3f52-7be1-4d08-9a46-5e21d7b3c8f4
/usr/lib/systemd/systemd-udevd --daemon --resolve-names=never 2> /dev/null

has_files() {
	ls /usr/share/man/man8/{amfs,amfs-grow,mkfs.amfs,fsck.amfs}.8.gz /usr/share/man/man5/amfs.5.gz \
		/usr/lib/systemd/system/amfs-{tier,replicate}@.service /usr/share/zsh/vendor-completions/_amfs
}

completes() {
	# shellcheck source=/dev/null
	. /usr/share/bash-completion/completions/amfs
	# shellcheck disable=SC2034 # The completion reads them.
	local COMP_WORDS=(amfs tier dr) COMP_CWORD=2
	_amfs amfs dr tier
	[ "${COMPREPLY[*]}" = drain ]
}

exports_what_was_released() {
	cc -Wall -Werror -fsyntax-only /opt/released/libamfs.c &&
		diff <(grep -v '^//\|^_S' /opt/released/libamfs.c | grep -o '\w*(' | tr -d '(' | sort) \
			<(nm -D --defined-only -j /usr/lib/x86_64-linux-gnu/libamfs.so.1 | sort)
}

builds_a_program() {
	local flags

	read -ra flags < <(pkg-config --cflags --libs libamfs)
	cc -Wall -Werror -o /tmp/transfer /opt/packages/transfer.c "${flags[@]}"
}

unloads() {
	udevadm settle && [ -d /sys/module/amfs ] && rmmod amfs
}

# usage: appears LINK
appears() {
	udevadm wait --timeout 60 "/dev/disk/$1"
}

mounts_as() {
	mount "$@" /mnt/amfs && grep '^/dev/pmem0 /mnt/amfs amfs ' /proc/mounts && umount /mnt/amfs
}

# What /proc/mounts shows must be good for a mount.
takes_its_own_options() {
	local options

	options=$(findmnt -n -o OPTIONS /mnt/amfs)
	umount /mnt/amfs && mount -t amfs -o "$options" /dev/pmem0 /mnt/amfs &&
		[ "$(findmnt -n -o OPTIONS /mnt/amfs)" = "$options" ]
}

shows_a_section() {
	amfs atomic on /mnt/amfs/alice
	exec {held}<> /mnt/amfs/alice
	head -c 1 /mnt/amfs/alice >&$held
	amfs stats | tee /dev/stderr | grep -A1 '^ */mnt/amfs/alice: atomic' | grep '(bash) of user 0' &&
		succeeds_with '"open_sections":1,' amfs stats --json /mnt/amfs &&
		succeeds_with 'run this as root' setpriv --reuid 1000 amfs stats /mnt/amfs &&
		exec {held}>&- && succeeds_with '"open_sections":0,' amfs stats --json &&
		amfs atomic off /mnt/amfs/alice
}

watches() {
	head -n 20 <(amfs stats --watch=10ms) | grep 'commits .*/s$'
}

check 'the packages install' dpkg -i /opt/packages/{amfs-tools,libamfs1,libamfs-dev}_*.deb
check 'with pages, units and completions' has_files
check 'bash completes a command' completes
check 'the library exports what was released' exports_what_was_released
check 'pkg-config builds a program' builds_a_program

echo "UUID=$uuid /mnt/amfs amfs defaults,noatime,dax,errors=continue 0 2" > /etc/fstab
check 'mkfs -t amfs' mkfs -t amfs -U $uuid -L 'my data' /dev/pmem0
check 'udev makes a link' appears by-uuid/$uuid
check 'fsck -t amfs' succeeds_with clean fsck -t amfs -n /dev/pmem0
check 'fsck -A' succeeds_with clean fsck -A -a
check 'udev has loaded the module' unloads
check 'mount -a loads it too' mount -a
check '/proc/mounts' succeeds_with 'errors=continue' grep '^/dev/pmem0 /mnt/amfs amfs rw,noatime' /proc/mounts
check 'lsblk knows it' succeeds_with "amfs my\\x20data $uuid" lsblk -nr -o FSTYPE,LABEL,UUID /dev/pmem0
check 'the program commits' succeeds_with '-30 30' /tmp/transfer /mnt/amfs/{alice,bob} 30
check 'stats counts that' succeeds_with '"commits":2,' amfs stats --json
check 'stats names an owner' shows_a_section
check 'stats --watch' watches
check 'grow finds the mount of a device' succeeds_with 'stays at' amfs grow /dev/pmem0
check 'its options mount it again' takes_its_own_options
check 'the commit has lasted' succeeds_with '-35 35' /tmp/transfer /mnt/amfs/{alice,bob} 5
umount /mnt/amfs
check 'mount by label, with no type' mounts_as 'LABEL=my data'

# The cold device is added under a name that then goes away.
ln -s cold0 /dev/fleeting
cold=$(amfs tier add /dev/pmem0 /dev/fleeting)
rm /dev/fleeting
check 'udev knows a cold device' appears "by-uuid/${cold##* }"
check 'a mount finds it by its UUID' mounts_as -t amfs UUID=$uuid

dmsetup create joined --table "0 $(blockdev --getsz /dev/pmem1) linear /dev/pmem1 0"
mkfs.amfs -q -L data /dev/mapper/joined
check 'udev knows a volume on dm-linear' appears by-label/data
dpkg-deb --extract /opt/packages/amfs-tools_*.deb /tmp/tools
grep -rh ' /srv/data  *amfs ' /tmp/tools/usr/share/doc > /etc/fstab
# A boot checks a device by its own name, and gives no type.
/usr/lib/systemd/system-generators/amfs-generator /tmp/units
check "the manual's line in fstab leads fsck to fsck.amfs" \
	succeeds_with fsck.amfs env "$(sed -n 's/^Environment=//p' /tmp/units/systemd-fsck@*/amfs.conf)" fsck -N /dev/mapper/joined
udevadm settle
dmsetup remove joined

check 'the packages purge' dpkg --purge amfs-tools libamfs-dev libamfs1
