#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Lets an initramfs of dracut check and mount a root on AMFS.
# shellcheck disable=SC2154 # dracut sets the directories.

check() {
	require_binaries @AMFS@
}

depends() {
	echo udev-rules
}

installkernel() {
	hostonly='' instmods amfs nd_pmem nd_e820 nfit
}

install() {
	inst_multiple @AMFS@ fsck fsck.amfs
	inst_rules 61-amfs.rules
	if dracut_module_included systemd; then
		inst_multiple systemd-escape "$systemdutildir/system-generators/amfs-generator" \
			"$systemdsystemunitdir/amfs-wait@.service"
	fi
}
