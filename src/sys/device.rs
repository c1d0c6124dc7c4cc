// SPDX-License-Identifier: GPL-2.0

//! Network devices that come and go.
//!
//! Registering a netdevice notifier for all namespaces, or removing one, waits for every namespace
//! that is being cleaned up. A device with a lost reference holds that up for good. So this hooks
//! a notifier that the kernel already has, and takes no lock.

use kernel::prelude::*;
use kernel::sync::{rcu, Arc};

use super::glue;
use super::hook::InHook;
use super::probe::{Call, Probe, When};
use crate::engine::refs::DeviceName;

/// Whether a device's count is the sum of one for each CPU.
pub(crate) const IS_COUNTED_PER_CPU: bool = cfg!(CONFIG_PCPU_DEV_REFCNT);

/// A device that is not freed while this is borrowed.
pub(crate) struct Device(glue::kml_device);

impl Device {
    pub(crate) fn address(&self) -> usize {
        self.0.address
    }

    /// The address of its count, or a per-CPU pointer if [`IS_COUNTED_PER_CPU`].
    pub(crate) fn count(&self) -> usize {
        self.0.count
    }

    pub(crate) fn name(&self) -> &DeviceName {
        &self.0.name
    }

    /// Visits the device that has this name in the current task's namespace, if there is one.
    pub(crate) fn with_name(name: &DeviceName, visit: impl FnOnce(&Self)) {
        let mut device = Self(glue::kml_device::default());
        let _rcu = rcu::read_lock();
        // SAFETY: The name is a C string, the device is valid for writing, and this is under RCU.
        if name.contains(&0) && unsafe { glue::kml_find_device(name.as_ptr(), &mut device.0) } {
            visit(&device);
        }
    }
}

/// Learns of the devices of all namespaces, with preemption off.
pub(crate) trait Observer: Send + Sync {
    /// It is about to be registered, or has a new name or namespace.
    fn named(&self, device: &Device);
    fn unregistered(&self, device: &Device);
    /// Its memory and its count are about to be freed.
    fn freed(&self, address: usize);
}

/// The registration of an [`Observer`].
pub(crate) struct Devices<T> {
    // Fields drop in order, so no device is heard of whose free is not.
    _news: Probe<T>,
    _frees: Probe<T>,
}

impl<T: Observer> Devices<T> {
    pub(crate) fn new(observer: &Arc<T>) -> Result<Self> {
        // SAFETY: Each handler is written for the entry to its function.
        unsafe {
            Ok(Self {
                _frees: Probe::new(c"free_netdev", When::Entry, observer.clone(), freed)?,
                _news: Probe::new(c"rtnetlink_event", When::Entry, observer.clone(), notified)?,
            })
        }
    }
}

/// `int notifier(struct notifier_block *, unsigned long event, void *info)`
///
/// # Safety
///
/// The call is one of a netdevice notifier.
unsafe fn notified<T: Observer>(observer: &T, _: InHook<'_>, call: &Call) {
    let [_, event, info, ..] = call.arguments();
    let mut device = Device(glue::kml_device::default());
    // SAFETY: The arguments are a notifier's, and the device lasts until that has returned.
    match unsafe { glue::kml_device_notified(event, info, &mut device.0) } {
        glue::KML_DEVICE_NAMED => observer.named(&device),
        glue::KML_DEVICE_UNREGISTERED => observer.unregistered(&device),
        _ => {}
    }
}

/// `void free_netdev(struct net_device *)`
///
/// # Safety
///
/// The call is one of that function.
unsafe fn freed<T: Observer>(observer: &T, _: InHook<'_>, call: &Call) {
    let [device, ..] = call.arguments();
    // SAFETY: The function has not begun, so the device is allocated.
    if unsafe { glue::kml_device_can_be_freed(device) } {
        observer.freed(device);
    }
}
