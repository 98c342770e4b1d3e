# SPDX-License-Identifier: GPL-2.0
#
# Builds amfs.ko:  make -C KERNEL_BUILD M=$PWD [MO=OUTPUT] [CLIPPY=1]
#
# Three crates go into the module. The operations import the other two, which
# do not know each other.
#
# CONFIG_AMFS_TRACE=y makes a test build, which records every store, flush and
# fence in debugfs. It is slow, and keeps 128 MiB.

amfs-series	:= 7.2 7.3
amfs-options	:= X86_64 SMP RUST BLOCK FS_DAX TRANSPARENT_HUGEPAGE MEMORY_FAILURE CRC32 FS_POSIX_ACL FILE_LOCKING MULTIUSER

# `make clean` reads no configuration.
ifdef CONFIG_MODULES
amfs-options += $(if $(CONFIG_PREEMPTION),TASKS_RCU)
amfs-lacking := $(foreach option,$(amfs-options),$(if $(CONFIG_$(option)),,CONFIG_$(option)))
ifeq ($(filter $(VERSION).$(PATCHLEVEL),$(amfs-series)),)
$(error AMFS needs one of the series $(amfs-series), and this tree is Linux $(VERSION).$(PATCHLEVEL))
else ifneq ($(strip $(amfs-lacking)),)
$(error AMFS needs a kernel with $(strip $(amfs-lacking)). Documentation/install.md says how to configure one)
else ifdef CONFIG_PREEMPT_RT
$(error AMFS needs a kernel without CONFIG_PREEMPT_RT)
else ifeq ($(wildcard $(objtree)/rust/libkernel.rmeta),)
$(error AMFS needs the tree in which the kernel was built: this one lacks rust/libkernel.rmeta, as a package of headers does. Install amfs-dkms instead)
endif
endif

amfs-core	:= fs/core/src/lib.o
amfs-vfs	:= fs/vfs/lib.o
amfs-operations	:= fs/amfs.o
amfs-shims	:= fs/vfs/bindings/shims.o
amfs-events	:= fs/vfs/bindings/tracepoints.o
amfs-bindings	:= fs/vfs/bindings/generated.rs

obj-m	:= amfs.o
amfs-y	:= $(amfs-operations) $(amfs-core) $(amfs-vfs) $(amfs-shims) $(amfs-events)

ccflags-y := -Werror
rustflags-y := $(if $(KBUILD_CLIPPY),-Dwarnings)

# Only fs/vfs/compat.rs may test this.
rustflags-y += --cfg linux_$(VERSION)_$(PATCHLEVEL)

ccflags-$(CONFIG_AMFS_TRACE) += -DCONFIG_AMFS_TRACE
rustflags-$(CONFIG_AMFS_TRACE) += --cfg CONFIG_AMFS_TRACE

clean-files := fs/libamfs_core.rmeta fs/libamfs_vfs.rmeta

amfs-library = --crate-name $(1) --emit=metadata=$(obj)/fs/lib$(1).rmeta

# The core declares no_std itself, for cargo, and Kbuild declares it again.
RUSTFLAGS_$(amfs-core)		:= $(call amfs-library,amfs_core) \
				   -Aunused_attributes -Aclippy::duplicated_attributes
RUSTFLAGS_$(amfs-vfs)		:= $(call amfs-library,amfs_vfs)
RUSTFLAGS_$(amfs-operations)	:= -L $(obj)/fs --extern amfs_core --extern amfs_vfs

$(obj)/$(amfs-operations): $(obj)/$(amfs-core) $(obj)/$(amfs-vfs)
$(obj)/$(amfs-vfs): $(obj)/$(amfs-bindings)
$(obj)/$(amfs-vfs): export AMFS_BINDINGS := $(abspath $(obj)/$(amfs-bindings))

# Only Rust calls the shims, and bindgen reads their definitions.
CFLAGS_REMOVE_$(amfs-shims) := -Wmissing-prototypes -Wmissing-declarations

# The kernel's header includes ours again, by its name.
CFLAGS_$(amfs-events) := -I$(src)/fs/vfs/bindings

# bindgen parses with libclang, which rejects many of GCC's code generation
# flags. So it gets only those that decide what the headers declare and how
# structures are laid out.
amfs-bindgen-cflags = --target=x86_64-linux-gnu -w -fno-builtin -D__BINDGEN__ -DMODULE \
	-Wp,-MMD,$(depfile) $(NOSTDINC_FLAGS) $(LINUXINCLUDE) \
	-include $(srctree)/include/linux/compiler_types.h $(basename_flags) $(modname_flags) \
	$(filter -D% -std=% -O% -fms-% -fshort-wchar -funsigned-char -frandomize-layout-%, \
		 $(_c_flags))

# Shims and constants get back the names that they have in C.
quiet_cmd_amfs_bindgen = BINDGEN $@
      cmd_amfs_bindgen = \
	$(BINDGEN) $< $(shell grep '^--' $(src)/fs/vfs/bindings/parameters) -o $@ \
		-- $(amfs-bindgen-cflags); \
	sed -Ei -e 's/pub fn (amfs_shim_(\w+))/$(pound)[link_name = "\1"] pub fn \2/' \
		-e 's/pub const AMFS_CONSTANT_/pub const /' $@

targets += $(amfs-bindings)
$(obj)/$(amfs-bindings): $(src)/$(amfs-shims:.o=.c) $(src)/fs/vfs/bindings/parameters FORCE
	$(call if_changed_dep,amfs_bindgen)
