#!/bin/bash
# usage: full-volume.sh SEED
# Random operations on two nearly full volumes, of which the first has a cold device.

# shellcheck source=tests/suites/tap.sh
. /opt/suites/tap.sh

fill() {
	amfs-exercise --full --seed "$1" --operations 2000 "$2/full"
}

volume format /dev/pmem1
mkdir -p /mnt/spare
volume mount /dev/pmem1 /mnt/spare
check "seed $1, with a cold device" fill "$1" /mnt/amfs
check "seed $1, without one" fill "$1" /mnt/spare
check 'fsck of the second volume' volume remount /dev/pmem1 /mnt/spare
umount /mnt/spare
check_volume
