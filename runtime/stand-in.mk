# SPDX-License-Identifier: GPL-2.0
#
# Part of Kbuild: compiles $(crates) for a kernel without using any Rust of its own.
#
# Each module gets `core` and the stand-in. Link-time optimisation leaves one object with only
# what is used of them, which Kbuild then treats like any other.

runtime := $(obj)/runtime
rust-library := $(or $(RUST_LIB_SRC),$(shell $(RUSTC) --print sysroot)/lib/rustlib/src/rust/library)
rustc-version := $(shell $(RUSTC) --version | cut -d' ' -f2)
core-edition := $(shell sed -n 's/^edition = "\(.*\)"/\1/p' $(rust-library)/core/Cargo.toml)
# rustc-has CLASS,OPTION
rustc-has = $(shell $(RUSTC) -$(1) help | grep -e ' $(2)=')

include $(src)/src/sys/arch/$(SRCARCH)/codegen.mk

asan-y := mapping-offset=$(CONFIG_KASAN_SHADOW_OFFSET) stack=0 globals=0 kernel-mem-intrinsic-prefix=1 \
	instrumentation-with-call-threshold=$(if $(CONFIG_KASAN_INLINE),10000,0)
codegen-$(CONFIG_KASAN_GENERIC) += -Zsanitizer=kernel-address -Zsanitizer-recover=kernel-address \
	$(addprefix -Cllvm-args=-asan-,$(asan-y))
codegen-$(CONFIG_FRAME_POINTER) += -Cforce-frame-pointers=y
codegen-$(CONFIG_DEBUG_INFO) += -Cdebuginfo=limited

stand-in-flags = --target=$(runtime)/target.json $(codegen-y) -Copt-level=2 -Cpanic=abort -Crelocation-model=static -Ccodegen-units=1 \
	-Cforce-unwind-tables=n -Zfunction-sections=n -Zunstable-options -Csymbol-mangling-version=legacy \
	-Coverflow-checks=$(overflow-checks) --sysroot=/dev/null -L $(runtime) \
	$(if $(KMEMLEAK_LINKS),--remap-path-prefix=$(obj)=$(KMEMLEAK_DIR))
lints := --edition=2021 -Dunsafe_op_in_unsafe_fn -Wmissing_docs -Wrust_2018_idioms -Wunreachable_pub \
	-Wclippy::undocumented_unsafe_blocks $(KRUSTFLAGS)

# rustc takes LLVM's own features only from the description of a target. The end of the command
# has all of this built again by another compiler.
quiet_cmd_target = GEN     $@
      cmd_target = $(RUSTC) -Zunstable-options --print=target-spec-json --target=$(base-target) | \
	sed -e '/"is-builtin"/d' -e 's/"features": "[^"]*/&$(subst $(space),,$(addprefix $(comma)+,$(target-features-y)))/' \
	>$@ && : $(rustc-version)
$(runtime)/target.json: FORCE
	$(call if_changed,target)

quiet_cmd_core = RUSTC   $@
      cmd_core = $(RUSTC) $(stand-in-flags) --edition=$(core-edition) --cap-lints=allow --crate-type=rlib \
	--crate-name=core -o $@ $<
$(runtime)/libcore.rlib: $(rust-library)/core/src/lib.rs $(runtime)/target.json FORCE
	$(call if_changed,core)

quiet_cmd_macros = RUSTC   $@
      cmd_macros = $(host-rustc) --crate-type=proc-macro --extern proc_macro -o $@ $< && : $(rustc-version)
$(runtime)/libmacros.so: $(src)/runtime/macros.rs FORCE
	$(call if_changed,macros)

quiet_cmd_library = RUSTC   $@
      cmd_library = $(RUSTC_OR_CLIPPY) $(stand-in-flags) $(lints) --crate-type=rlib \
	--crate-name=$(@F:lib%.rlib=%) $(addprefix --extern ,$(uses)) --emit=dep-info=$(depfile),link=$@ \
	--out-dir=$(runtime) $<
$(runtime)/libcompiler_builtins.rlib: $(src)/runtime/compiler_builtins.rs $(runtime)/libcore.rlib FORCE
	$(call if_changed_dep,library)

$(runtime)/libpin_init.rlib: private uses := macros
$(runtime)/libpin_init.rlib: $(src)/runtime/pin_init.rs $(runtime)/libmacros.so \
		$(runtime)/libcompiler_builtins.rlib FORCE
	$(call if_changed_dep,library)

$(runtime)/libkernel.rlib: private uses := pin_init
$(runtime)/libkernel.rlib: $(src)/runtime/kernel/lib.rs $(runtime)/libpin_init.rlib $(runtime)/bindings.rs FORCE
	$(call if_changed_dep,library)

bound := rust_helper_.* RUST_CONST_.* E[A-Z0-9]+ MAX_ERRNO _IOC_.* NUMA_NO_NODE O_NONBLOCK \
	KERNEL_PARAM_OPS_FL_NOARG kernel_param file_operations kmalloc_cache_type \
	__this_module __per_cpu_offset __cpu_possible_mask high_memory init_task jiffies kmalloc_caches mem_section \
	_printk __init_waitqueue_head mutex_unlock rb_(next|prev|erase|insert_color|replace_node) \
	seq_(open|read|write|lseek|release) nonseekable_open debugfs_(create_dir|remove) \
	kthread_(create_on_node|stop) set_user_nice wake_up_process msleep_interruptible ktime_get \
	tracepoint_probe_(un)?register kmem_cache_alloc_noprof pcpu_alloc_noprof free_percpu
# Only pointers to these are used. Leaving out their members leaves out most of the kernel's types.
opaque := task_struct module dentry super_block address_space.* page folio vm_area_.* mm_struct \
	inode_operations kiocb iov_iter cred path mem_section tracepoint file_lock file_lease

# libclang gets only those of the compiler's flags that bear on declarations.
quiet_cmd_bindings = BINDGEN $@
      cmd_bindings = $(BINDGEN) $< -o $@ $(bindgen-flags) --no-debug '.*' \
	$(foreach item,$(bound),$(foreach kind,function type var,--allowlist-$(kind) '$(item)')) \
	$(foreach item,$(opaque),--opaque-type '$(item)') \
	--ctypes-prefix crate::ffi -- -Wp,-MMD,$(depfile) $(NOSTDINC_FLAGS) $(LINUXINCLUDE) \
	-include $(srctree)/include/linux/compiler_types.h \
	$(filter -D% -std=% -fms-% -funsigned-char -fshort-wchar,$(KBUILD_CPPFLAGS) $(KBUILD_CFLAGS)) \
	$(if $(filter -fms-%,$(KBUILD_CFLAGS)),-fms-extensions) \
	-DMODULE -D__BINDGEN__ -DKBUILD_MODNAME='"bindings"' -fno-builtin -w && \
	sed -i 's/RUST_CONST_//g' $@
$(runtime)/bindings.rs: $(src)/runtime/bindings.h FORCE
	$(call if_changed_dep,bindings)

quiet_cmd_options = GEN     $@
      cmd_options = sed -n 's/^\(CONFIG_[A-Z0-9_]*\)=y$$/--cfg=\1/p' $< >$@
$(runtime)/options.cfg: $(objtree)/.config FORCE
	$(call if_changed,options)

quiet_cmd_crate = RUSTC [M] $@
      cmd_crate = $(RUSTC_OR_CLIPPY) $(stand-in-flags) $(lints) $(rustflags-y) @$(runtime)/options.cfg \
	--cfg stand_in -Zcrate-attr=no_std -Zcrate-attr='feature(used_with_arg)' --extern kernel --extern pin_init \
	--crate-type=staticlib -Clto=fat --emit=dep-info=$(depfile),obj=$@ --out-dir=$(@D) $< $(cmd_objtool)
$(addprefix $(obj)/,$(crates)): $(obj)/%.o: $(src)/%.rs $(runtime)/libkernel.rlib $(runtime)/options.cfg FORCE
	$(call if_changed_dep,crate)

targets += $(addprefix runtime/,bindings.rs options.cfg target.json libmacros.so \
	$(patsubst %,lib%.rlib,core compiler_builtins pin_init kernel))
