# shellcheck shell=bash
# Where a fence is not enough, each one also has the driver flush the write queues. Elsewhere none
# does. xtask gives the guest three NVDIMMs, in the order in which they are named below.

# shellcheck source=/dev/null
. /opt/suites/tap.sh

tracing=/sys/kernel/tracing

# usage: region NUMBER
# Prints the directory in sysfs of an NVDIMM's region, once it has a namespace.
region() {
	local found

	for _ in {1..100}; do
		found=$(compgen -G "/sys/devices/platform/ACPI0012:0$1/ndbus*/region*/namespace*/block/pmem*") &&
			echo "${found%/namespace*}" && return
		sleep 0.1
	done
	false
}

# usage: fsdax NUMBER
# Prints the device of an NVDIMM, after putting it in that mode.
fsdax() {
	local region

	region=$(region "$1")
	ndctl create-namespace --force --mode=fsdax --reconfig="namespace${region##*region}.0" |
		sed -n 's|.*"blockdev":"\(.*\)".*|/dev/\1|p'
}

flushes() {
	awk '$1 == "flushed" { print $2 }' $tracing/kprobe_profile
}

fences() {
	amfs stats --json /mnt/amfs | grep -Po '"fences":\K[0-9]+'
}

# usage: flushes_per_fence COUNT DEVICE
flushes_per_fence() {
	local flushed fenced

	mkfs.amfs -f -q "$2" && mount -t amfs -o noatime "$2" /mnt/amfs || return
	flushed=$(flushes) fenced=$(fences)
	(cd /mnt/amfs && amfs-exercise --seed 1 --operations 100 file && mkdir dir && mv file dir && rm -r dir) &&
		sync -f /mnt/amfs
	local status=$?
	flushed=$(($(flushes) - flushed)) fenced=$(($(fences) - fenced))
	echo "$flushed flushes for $fenced fences"
	umount /mnt/amfs && fsck.amfs -n "$2" && ((status == 0 && fenced > 100 && flushed == $1 * fenced))
}

# usage: join NAME DEVICE...
join() {
	local device start=0

	for device in "${@:2}"; do
		echo "$start 32768 linear $device 0"
		((start += 32768))
	done | dmsetup create "$1"
	dmsetup mknodes
}

exposed=$(fsdax 0)
protected=$(fsdax 1)
unhinted=$(fsdax 2)
echo 'p:flushed nvdimm_flush' > $tracing/kprobe_events
echo 1 > $tracing/events/kprobes/flushed/enable

check 'flush hints and no persistence domain' flushes_per_fence 1 "$exposed"
check 'the log says so' grep "${exposed##*/}: the memory has no persistence domain" <(dmesg)
check 'flush hints and a persistence domain' flushes_per_fence 0 "$protected"
check 'no flush hints' flushes_per_fence 0 "$unhinted"

join safe "$protected" "$unhinted"
check 'dm-linear over those two' flushes_per_fence 0 /dev/mapper/safe
dmsetup remove safe
join mixed "$protected" "$exposed"
check 'dm-linear with a part that needs them flushes both parts' flushes_per_fence 2 /dev/mapper/mixed
dmsetup remove mixed

sfdisk -q --wipe always "$exposed" <<< $'label: gpt\nsize=32M'
check 'a partition' flushes_per_fence 1 "${exposed}p1"
