# Builds those of the kernel's selftests that exercise a file system.
#
# usage: make -f kselftests.mk KERNEL_SRC=DIR KERNEL_OBJECTS=DIR, in the output directory
#
# Their own Makefiles write into the source tree, and some link with a
# sanitizer, whose shadow memory is slow to emulate.

selftests := $(KERNEL_SRC)/tools/testing/selftests

VPATH := $(addprefix $(selftests)/, cachestat exec filelock filesystems \
	   filesystems/openat2 filesystems/xattr mincore mm splice)

# ofdlocks compares structures on its stack, padding included.
CFLAGS := -O1 -w -ftrivial-auto-var-init=zero -D_GNU_SOURCE= \
	  -I$(selftests) -I$(KERNEL_SRC) \
	  -isystem $(KERNEL_OBJECTS)/usr/include -isystem $(KERNEL_SRC)/tools/include/uapi

all: emptypath_test execveat guard-regions map_populate mincore_selftest \
     non-regular ofdlocks openat2_test resolve_test rw_hint_test \
     splice_read test_cachestat xattr_socket_test

guard-regions map_populate: vm_util.o hugepage_settings.o
