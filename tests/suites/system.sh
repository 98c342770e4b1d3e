# shellcheck shell=bash
# The packages on a Debian system with its own kernel. Each boot runs the stage that the argument names.
#
# /dev/pmem0 and /dev/vdb become a volume for data, and /dev/pmem1 and /dev/vdc one for the root.

# shellcheck source=/dev/null
. /opt/suites/tap.sh

export DEBIAN_FRONTEND=noninteractive
release=$(uname -r)
data='/srv/my data'

apt_install() {
	apt-get install --yes -o APT::Sandbox::User=root "$@"
}

leaves_little() {
	du -smc /var/tmp /var/lib/dkms /var/cache/apt | awk '{ print } END { exit $1 > 100 }'
}

# usage: skips RELEASE SED_SCRIPT WORDS
skips() {
	mkdir -p "/lib/modules/$1/build/include"
	sed "$2" "/usr/src/linux-headers-$release/.config" > "/lib/modules/$1/build/.config"
	succeeds_with "$3" /etc/kernel/postinst.d/dkms "$1" && rm -r "/lib/modules/$1"
}

# usage: journal_has UNIT WORDS
journal_has() {
	succeeds_with "$2" journalctl --boot --no-pager --unit "$1"
}

has_no_failed_unit() {
	! systemctl --failed --no-legend | grep .
}

is_on() {
	[ "$(findmnt --noheadings --output FSTYPE,SOURCE --raw "$1")" = "amfs $2" ]
}

stage_install() {
	check 'amfs-dkms installs' apt_install /opt/packages/amfs-dkms_*.deb
	check 'DKMS has built the module' succeeds_with "$release, x86_64: installed" dkms status
	check 'it loads' modprobe amfs
	check 'the build has left little behind' leaves_little
}

stage_configure() {
	check 'the other packages install' apt_install /opt/packages/{amfs-tools,libamfs1,libamfs-dev}_*.deb
	check 'an older kernel is skipped, with the reason' skips 6.12.1+deb13-amd64 '' 'one of the series'
	check 'so is one without Rust' skips 7.3.90 /CONFIG_RUST=/d 'lacks CONFIG_RUST'
	check 'and one from another compiler' skips 7.3.91 's/"rustc 1/"rustc 2/' 'was built with rustc 2'
	check 'and one whose source is unknown' skips 7.3.92 '' 'lacks rust/libkernel.rmeta'
	cp /opt/packages/amfs-ledger /usr/local/bin

	mkfs -t amfs -q -L 'my data' --cold /dev/vdb /dev/pmem0
	mkfs -t amfs -q -L root --cold /dev/vdc /dev/pmem1
	udevadm wait --timeout 60 /dev/disk/by-label/{root,'my\x20data'}
	udevadm settle
	mkdir "$data"
	check 'mount needs no type' mount /dev/pmem0 "$data"
	head -c 8M /dev/urandom | tee "$data/cold" | cksum > /root/sum
	amfs tier demote "$data/cold" > /dev/null
	/usr/local/bin/amfs-ledger create "$data/ledger" > /dev/null

	check 'dracut has the module' dracut --quiet --force --no-hostonly-cmdline --hostonly --no-compress --nostrip \
		--add-drivers virtio_blk "/boot/dracut.img-$release" "$release"
	mount /dev/pmem1 /mnt
	tar -C / --one-file-system --xattrs --exclude ./usr/{src,share,include,libexec/gcc,lib/{gcc,rustlib,llvm-*}} \
		--exclude ./srv/packages --exclude 'libLLVM*' --exclude 'libclang*' --exclude 'librustc*' --create . | tar -C /mnt --xattrs --extract
	echo 'LABEL=root / amfs defaults 0 1' > /mnt/etc/fstab
	printf '%s\n' 'LABEL=my\040data /srv/my\040data amfs defaults 0 2' >> /etc/fstab
	umount /mnt "$data"

	# The cold device of the data comes late.
	cat > /etc/udev/rules.d/10-late.rules <<< 'KERNEL=="vdb", ACTION=="add", IMPORT{program}="/bin/sleep 15"'
}

stage_work() {
	check 'fstab mounts a volume by its label' is_on "$data" /dev/pmem0
	check 'fsck.amfs has looked at it' journal_has 'systemd-fsck@*' 'no error is recorded'
	check 'it has waited for the cold device' journal_has 'amfs-wait@*' 'TYPE="amfs"'
	check 'whose data it has' diff /root/sum <(cksum < "$data/cold")
	check 'no unit has failed' has_no_failed_unit
	uuid=$(lsblk --noheadings --output UUID /dev/pmem0)
	sed -i "s/^LABEL=[^ ]*/UUID=$uuid/" /etc/fstab
	rm /etc/udev/rules.d/10-late.rules
	# The guest's own disk has no journal.
	sync
	/usr/local/bin/amfs-ledger pay "$data/ledger" > /dev/null &
	until (($(< /sys/fs/amfs/pmem0/commits) > 100)); do sleep 0.1; done
	echo '# paying'
	wait
}

stage_recover() {
	check 'after a power cut, fstab mounts it by its UUID' is_on "$data" /dev/pmem0
	check 'fsck.amfs has looked at it' journal_has 'systemd-fsck@*' 'no error is recorded'
	check 'the books balance' /usr/local/bin/amfs-ledger audit "$data/ledger"
	check 'no unit has failed' has_no_failed_unit
}

stage_root() {
	check 'the root is on AMFS' is_on / /dev/pmem1
	check 'it is writable, and has its cold device' succeeds_with rw, grep '^/dev/pmem1 / .*cold=' /proc/mounts
	if [ -e /run/initramfs/fsck.log ]; then
		check 'initramfs-tools has run fsck.amfs' grep 'no error is recorded' /run/initramfs/fsck.log
	else
		check 'dracut has run fsck.amfs' journal_has systemd-fsck-root 'no error is recorded'
	fi
	check 'no unit has failed' has_no_failed_unit
	check 'a program runs from the cold device' sh -c 'amfs tier demote /usr/bin/perl && perl -e 1'
}

stage_labels() {
	check 'SELinux labels the volume' succeeds_with seclabel findmnt "$data"
	mkdir "$data/web"
	check 'a label can be set' chcon system_u:object_r:var_log_t:s0 "$data/web"
	touch "$data/web/page"
	umount "$data" && mount "$data"
	check 'it is inherited, and lasts' succeeds_with :var_log_t: stat -c %C "$data/web/page"
}

"stage_$1"
