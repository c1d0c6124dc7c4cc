// SPDX-License-Identifier: GPL-2.0

//! Files in debugfs and procfs.
//!
//! `kernel::debugfs` cannot make a file at the root, and renders a whole file again each time its
//! buffer grows. These are `seq_file`s of many records, so reading takes linear time.

use core::ffi::CStr;
use core::fmt;
use core::marker::PhantomData;
use core::mem::offset_of;
use core::ptr::{self, NonNull};

use kernel::bindings;
use kernel::error::{from_err_ptr, from_result, to_result};
use kernel::prelude::*;
use kernel::sync::{new_mutex, Arc, Mutex};
use kernel::uaccess::{UserPtr, UserSlice};

use super::compat::char_ptr;
use super::constants::{FILE_PRIVATE, INODE_PRIVATE, SEQ_FILE_PRIVATE};
use super::private::{List, PrivateBox};
use super::{glue, task};

/// An open file, which is a list of records. All of its methods may sleep.
pub(crate) trait File: Sized + Send + Unpin {
    type Owner: Send + Sync;

    /// The most bytes of one write that are looked at.
    const MAX_WRITE: usize = 0;
    /// Whether a write starts the reading again from the first record.
    const WRITE_REWINDS: bool = false;
    /// A file that can fail with `EAGAIN` must not be: a seek would try again for ever.
    const IS_SEEKABLE: bool = true;

    fn open(owner: Arc<Self::Owner>) -> Result<Self>;

    /// A read is about to begin with record `index`.
    fn prepare(&mut self, index: usize, may_block: bool) -> Result;
    /// One more than the index of the last record.
    fn end(&self) -> usize;
    fn show(&self, index: usize, out: &mut Output<'_>) -> fmt::Result;

    /// `text` is the start of a write of `length` bytes, all of which count as written.
    fn write(&mut self, _text: &[u8], _length: usize) -> Result {
        Err(EINVAL)
    }

    fn ioctl(&mut self, _command: u32, _argument: UserPtr) -> Result {
        Err(ENOTTY)
    }
}

/// Where a record is written. If it is too small, the record is asked for again.
pub(crate) struct Output<'a>(NonNull<bindings::seq_file>, PhantomData<&'a mut ()>);

impl Output<'_> {
    pub(crate) fn put(&mut self, bytes: &[u8]) {
        // SAFETY: An `Output` exists only during `show`, when the `seq_file` is locked.
        unsafe { bindings::seq_write(self.0.as_ptr(), bytes.as_ptr().cast(), bytes.len()) };
    }
}

impl fmt::Write for Output<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.put(text.as_bytes());
        Ok(())
    }
}

/// The operations of a `F`. The `private` of each open one's `seq_file` is a boxed `Mutex<F>`,
/// in private memory, since its padding holds whatever was on the stack.
struct Operations<F>(PhantomData<F>);

impl<F: File> Operations<F> {
    const FILE: &'static bindings::file_operations = &bindings::file_operations {
        open: Some(Self::open),
        release: Some(Self::release),
        read: Some(bindings::seq_read),
        write: Some(Self::write),
        llseek: Some(bindings::seq_lseek),
        unlocked_ioctl: Some(Self::ioctl),
        compat_ioctl: Some(Self::ioctl),
        owner: super::THIS_MODULE,
        ..pin_init::zeroed()
    };

    const SEQUENCE: &'static bindings::seq_operations = &bindings::seq_operations {
        start: Some(Self::start),
        next: Some(Self::next),
        show: Some(Self::show),
        stop: Some(Self::stop),
    };

    /// # Safety
    ///
    /// `sequence` belongs to a file that `open` opened, and that stays open for `'a`.
    unsafe fn state<'a>(sequence: *mut bindings::seq_file) -> &'a Mutex<F> {
        // SAFETY: `open` put it there, and only `release` frees it.
        unsafe { &*(*sequence).private.cast() }
    }

    /// # Safety
    ///
    /// Only the VFS calls this, on a file with these operations.
    unsafe extern "C" fn open(inode: *mut bindings::inode, file: *mut bindings::file) -> c_int {
        // bindgen and the kernel's compiler must agree.
        const {
            assert!(offset_of!(bindings::inode, i_private) == INODE_PRIVATE);
            assert!(offset_of!(bindings::file, private_data) == FILE_PRIVATE);
            assert!(offset_of!(bindings::seq_file, private) == SEQ_FILE_PRIVATE);
        }
        from_result(|| {
            // An open file could not keep a module that fails to load from being freed.
            // SAFETY: This only reads the module's state.
            if unsafe { glue::kml_is_loading() } {
                return Err(ENOENT);
            }
            // SAFETY: The inode's data is from `Arc::as_ptr`, and the registration keeps that
            // `Arc` until the file is removed, which waits for this call.
            let owner =
                unsafe { kernel::sync::ArcBorrow::from_raw((*inode).i_private.cast::<F::Owner>()) };
            let state = PrivateBox::pin_init(new_mutex!(F::open(owner.into())?), GFP_KERNEL)?;
            // SAFETY: The file is being opened, so it is this call's to set up. The box is not
            // moved out of, and `release` takes it back.
            unsafe {
                to_result(bindings::seq_open(file, Self::SEQUENCE))?;
                if !F::IS_SEEKABLE {
                    bindings::nonseekable_open(inode, file);
                }
                let sequence = (*file).private_data.cast::<bindings::seq_file>();
                (*sequence).private = PrivateBox::into_raw(Pin::into_inner_unchecked(state)).cast();
            }
            Ok(0)
        })
    }

    /// # Safety
    ///
    /// Only the VFS calls this, on a file with these operations.
    unsafe extern "C" fn release(inode: *mut bindings::inode, file: *mut bindings::file) -> c_int {
        // SAFETY: `open` succeeded, and no other operation on the file runs now or later.
        unsafe {
            let sequence = (*file).private_data.cast::<bindings::seq_file>();
            drop(PrivateBox::from_raw((*sequence).private.cast::<Mutex<F>>()));
            bindings::seq_release(inode, file)
        }
    }

    /// A record's token is its index plus one, since null means the end.
    fn token(file: &F, index: usize) -> *mut c_void {
        ptr::without_provenance_mut(if index < file.end() { index + 1 } else { 0 })
    }

    /// # Safety
    ///
    /// Only the VFS calls this, on a file with these operations.
    unsafe extern "C" fn start(sequence: *mut bindings::seq_file, index: *mut i64) -> *mut c_void {
        // SAFETY: The file is open, and `seq_file` passes a valid position.
        let (state, index, flags) = unsafe {
            (
                Self::state(sequence),
                *index as usize,
                (*(*sequence).file).f_flags,
            )
        };
        let mut file = state.lock();
        match file.prepare(index, flags & bindings::O_NONBLOCK == 0) {
            Ok(()) => Self::token(&file, index),
            Err(error) if error == EINTR && task::has_signal() => ERESTARTSYS.to_ptr(),
            Err(error) => error.to_ptr(),
        }
    }

    /// # Safety
    ///
    /// Only the VFS calls this, on a file with these operations.
    unsafe extern "C" fn next(
        sequence: *mut bindings::seq_file,
        _token: *mut c_void,
        index: *mut i64,
    ) -> *mut c_void {
        task::give_way();
        // SAFETY: The file is open, and `seq_file` passes a valid position.
        unsafe {
            *index = (*index).wrapping_add(1);
            Self::token(&Self::state(sequence).lock(), *index as usize)
        }
    }

    /// # Safety
    ///
    /// Only the VFS calls this, on a file with these operations.
    unsafe extern "C" fn show(sequence: *mut bindings::seq_file, token: *mut c_void) -> c_int {
        // SAFETY: The file is open.
        let file = unsafe { Self::state(sequence) }.lock();
        let shown = NonNull::new(sequence).map(|sequence| {
            file.show(
                token.addr().wrapping_sub(1),
                &mut Output(sequence, PhantomData),
            )
        });
        match shown {
            Some(Ok(())) => 0,
            _ => EIO.to_errno(),
        }
    }

    extern "C" fn stop(_sequence: *mut bindings::seq_file, _token: *mut c_void) {
        task::wipe_stack();
    }

    /// # Safety
    ///
    /// Only the VFS calls this, on a file with these operations.
    unsafe extern "C" fn write(
        file: *mut bindings::file,
        from: *const c_char,
        length: usize,
        position: *mut i64,
    ) -> isize {
        let result = from_result(|| {
            let mut text = List::new();
            UserSlice::new(UserPtr::from_addr(from.addr()), length.min(F::MAX_WRITE))
                .read_all(&mut text, GFP_KERNEL)?;
            // SAFETY: The file is open.
            let state = unsafe { Self::state((*file).private_data.cast()) };
            if F::WRITE_REWINDS {
                // SAFETY: The VFS passes a position that is valid for writing.
                unsafe { *position = 0 };
            }
            state.lock().write(&text, length)?;
            Ok(length as isize)
        });
        task::wipe_stack();
        result
    }

    /// # Safety
    ///
    /// Only the VFS calls this, on a file with these operations.
    unsafe extern "C" fn ioctl(file: *mut bindings::file, command: u32, argument: usize) -> isize {
        // SAFETY: The file is open.
        let state = unsafe { Self::state((*file).private_data.cast()) };
        let result = state.lock().ioctl(command, UserPtr::from_addr(argument));
        task::wipe_stack();
        result.map_or_else(|error| error.to_errno() as isize, |()| 0)
    }
}

/// The registration of a file or directory, whose files belong to a `T`.
pub(crate) struct Node<T> {
    raw: Raw,
    owner: Arc<T>,
}

enum Raw {
    Debug(*mut bindings::dentry),
    Proc(*mut c_void),
}

// SAFETY: Either kind of entry may be added to and removed from any thread.
unsafe impl<T: Send + Sync> Send for Node<T> {}
// SAFETY: As above.
unsafe impl<T: Send + Sync> Sync for Node<T> {}

impl<T: Send + Sync> Node<T> {
    /// A file at the root of debugfs.
    pub(crate) fn debug_file<F: File<Owner = T>>(
        name: &CStr,
        mode: u16,
        owner: Arc<T>,
    ) -> Result<Self> {
        let raw = Raw::Debug(Self::create::<F>(name, mode, ptr::null_mut(), &owner)?);
        Ok(Self { raw, owner })
    }

    /// A directory at the root of debugfs.
    pub(crate) fn debug_directory(name: &CStr, owner: Arc<T>) -> Result<Self> {
        // SAFETY: The name is a C string.
        let entry = unsafe { bindings::debugfs_create_dir(char_ptr(name), ptr::null_mut()) };
        let raw = Raw::Debug(from_err_ptr(entry)?);
        Ok(Self { raw, owner })
    }

    /// Adds a file to a directory. It goes when the directory does.
    pub(crate) fn add<F: File<Owner = T>>(&self, name: &CStr, mode: u16) -> Result {
        match self.raw {
            Raw::Debug(directory) => {
                Self::create::<F>(name, mode, directory, &self.owner).map(drop)
            }
            Raw::Proc(_) => Err(ENOTDIR),
        }
    }

    /// The module's one file in `/proc`, which root can read.
    pub(crate) fn proc_file<F: File<Owner = T>>(name: &CStr, owner: Arc<T>) -> Result<Self> {
        let operations = ptr::from_ref(Operations::<F>::FILE).cast();
        // SAFETY: The operations expect this data, which is kept until the file is removed. The
        // glue refuses a second file, which would change the first one's operations.
        let entry = unsafe { glue::kml_proc_create(char_ptr(name), operations, data(&owner)) };
        let raw = Raw::Proc(NonNull::new(entry).ok_or(ENOMEM)?.as_ptr());
        Ok(Self { raw, owner })
    }

    fn create<F: File<Owner = T>>(
        name: &CStr,
        mode: u16,
        parent: *mut bindings::dentry,
        owner: &Arc<T>,
    ) -> Result<*mut bindings::dentry> {
        let (name, operations) = (char_ptr(name), ptr::from_ref(Operations::<F>::FILE));
        // SAFETY: The parent is null or a `Node`'s directory. The operations expect this data,
        // which the `Node` keeps until the file is removed.
        let entry = unsafe {
            glue::kml_debugfs_create(name, mode, parent.cast(), operations.cast(), data(owner))
        };
        from_err_ptr(entry.cast())
    }
}

fn data<T>(owner: &Arc<T>) -> *mut c_void {
    Arc::as_ptr(owner).cast_mut().cast()
}

impl<T> Drop for Node<T> {
    fn drop(&mut self) {
        match self.raw {
            // SAFETY: The entry exists. This waits for the operations that are in progress.
            Raw::Debug(entry) => unsafe { bindings::debugfs_remove(entry) },
            // SAFETY: As above, and it also closes the files that are open.
            Raw::Proc(entry) => unsafe { glue::kml_proc_remove(entry) },
        }
    }
}
