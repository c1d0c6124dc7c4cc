// SPDX-License-Identifier: GPL-2.0

//! Sharing between threads.

mod arc;
pub mod aref;
mod mutex;
pub mod rcu;

pub use self::arc::{Arc, ArcBorrow};
pub use self::mutex::{CondVar, LockClass, Mutex, MutexGuard};
pub use crate::{new_condvar, new_mutex};
