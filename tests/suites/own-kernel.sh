# shellcheck shell=bash
# Builds the module as a user would, in the toolchain's root. Leaves what DKMS built beside the packages.

# shellcheck source=/dev/null
. /mnt/amfs/tests/suites/tap.sh

release=$(< /mnt/kernel/include/config/kernel.release)
mkdir /tmp/amfs /tmp/dkms
cp -r /mnt/amfs/Kbuild /mnt/amfs/fs /tmp/amfs
cd /tmp/amfs || exit

kbuild() {
	make -C /mnt/kernel M="$PWD" "$@"
}

lists_its_alias() {
	kbuild INSTALL_MOD_PATH=/tmp/root modules_install &&
		grep -x 'alias fs-amfs amfs' "/tmp/root/lib/modules/$release/modules.alias"
}

cleans_up() {
	kbuild clean && diff -r /mnt/amfs/fs fs
}

# The guests' options on top of the default ones, which add 32-bit calls, mitigations and SELinux.
# That kernel is only prepared, and so has no list of its symbols.
builds_for_defconfig() {
	mkdir /tmp/defconfig /tmp/objects &&
		cat /mnt/linux/arch/x86/configs/x86_64_defconfig /mnt/amfs/qemu/kernel.config > /tmp/defconfig/.config &&
		make -s -j "$(nproc)" -C /mnt/linux O=/tmp/defconfig olddefconfig modules_prepare &&
		grep -x CONFIG_COMPAT=y /tmp/defconfig/.config &&
		make -s -j "$(nproc)" -C /tmp/defconfig M="$PWD" MO=/tmp/objects CONFIG_OBJTOOL_WERROR=y KBUILD_MODPOST_WARN=1
}

# usage: dkms_for RELEASE TREE ACTION
dkms_for() {
	dkms "$3" amfs/"$version" -k "$1" --kernelsourcedir "$2" \
		--sourcetree /tmp/package/usr/src --dkmstree /tmp/dkms --installtree /tmp/root/lib/modules
}

# usage: skips RELEASE TREE
skips() {
	dkms_for "$1" "$2" build
	(($? == 77))
}

check 'another series is refused' fails_with 'series 7.2 7.3, and this tree is Linux 7.1' kbuild PATCHLEVEL=1
check 'a kernel without Rust is refused' fails_with 'needs a kernel with CONFIG_RUST' kbuild CONFIG_RUST=
check 'a kernel without DAX is refused' fails_with 'needs a kernel with CONFIG_FS_DAX' kbuild CONFIG_FS_DAX=
check 'a real-time kernel is refused' fails_with 'without CONFIG_PREEMPT_RT' kbuild CONFIG_PREEMPT_RT=y
check 'make builds in the source' kbuild -j "$(nproc)"
check 'modules_install' lists_its_alias
check 'make clean' cleans_up
check "it builds for the kernel's default options, with no warning from objtool" builds_for_defconfig

rm -r "/tmp/root/lib/modules/$release/updates"
dpkg-deb --extract /mnt/packages/amfs-dkms_*.deb /tmp/package
version=$(dpkg-deb --field /mnt/packages/amfs-dkms_*.deb Version)
mkdir -p /tmp/headers/include
cp /mnt/kernel/.config /tmp/headers
check 'DKMS installs it' dkms_for "$release" /mnt/kernel install
check 'DKMS skips another series' skips 7.30.0 /mnt/kernel
check 'DKMS skips headers whose source it cannot get' skips 7.3.99 /tmp/headers
cp "/tmp/root/lib/modules/$release/updates/dkms/amfs.ko" /mnt/packages
