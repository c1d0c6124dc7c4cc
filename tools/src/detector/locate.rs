// SPDX-License-Identifier: GPL-2.0

//! Finds the detector's directory, or says what stands in the way.

use super::Detector;
use crate::{progress, sys};
use anyhow::{Context, Result, anyhow, bail};
use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::process::Command;

const NOT_ROOT: &str = "only root can use the detector; run this with sudo";
const LOCKDOWN: &str = "kernel lockdown forbids access to the detector's files; boot without lockdown= and with Secure Boot's validation off (`mokutil --disable-validation`)";

/// In-tree kmemleak has a directory in /sys/module too, but only a module has `initstate`.
pub fn is_loaded(name: &str) -> bool {
    Path::new("/sys/module")
        .join(name)
        .join("initstate")
        .exists()
}

pub fn module_name() -> &'static str {
    let in_tree = Path::new("/sys/module/kmemleak").exists() && !is_loaded("kmemleak");
    if in_tree || is_loaded("kmemleak_rs") {
        "kmemleak_rs"
    } else {
        "kmemleak"
    }
}

fn is_locked_down() -> bool {
    fs::read_to_string("/sys/kernel/security/lockdown").is_ok_and(|modes| !modes.contains("[none]"))
}

fn debugfs() -> Result<PathBuf> {
    let mounts = fs::read("/proc/mounts")
        .context("cannot read /proc/mounts; run `mount -t proc proc /proc`")?;
    let mounts = String::from_utf8_lossy(&mounts);
    let mut places =
        mounts
            .lines()
            .filter_map(|line| match line.split(' ').collect::<Vec<_>>()[..] {
                [_, place, "debugfs", ..] => Some(PathBuf::from(place.replace("\\040", " "))),
                _ => None,
            });
    places
        .next()
        .context("debugfs is not mounted; run `mount -t debugfs none /sys/kernel/debug`")
}

pub fn find() -> Result<Detector> {
    if !sys::is_root() {
        bail!(NOT_ROOT);
    }
    let name = module_name();
    let directory = debugfs()?.join(format!("{name}.d"));
    if !is_loaded(name) {
        let in_tree = match name {
            "kmemleak" => "",
            _ => {
                ", or read the kernel's own detector with `kmemleakctl report /sys/kernel/debug/kmemleak`"
            }
        };
        bail!("the detector is not loaded; run `modprobe {name}`{in_tree}");
    }
    let detector = Detector { name, directory };
    match fs::metadata(&detector.directory) {
        Err(error) if error.kind() == ErrorKind::NotFound => Err(detector.off_error()),
        _ => Ok(detector),
    }
}

pub fn find_or_load() -> Result<Detector> {
    let name = module_name();
    if sys::is_root() && !is_loaded(name) {
        debugfs()?;
        progress::during("loading the detector", || load(name))?;
    }
    find()
}

fn load(name: &str) -> Result<()> {
    let run = |program| Command::new(program).args([name, "kmemleak=on"]).output();
    // cron and `su` leave sbin off the PATH.
    let output = (run("modprobe").or_else(|_| run("/sbin/modprobe")))
        .context("cannot run modprobe; install kmod, or load the detector with insmod")?;
    if !output.status.success() {
        let advice = if is_locked_down() {
            LOCKDOWN
        } else {
            "install the module for this kernel with `make install`, or see dmesg if it is installed"
        };
        bail!(
            "cannot load {name} ({}); {advice}",
            String::from_utf8_lossy(&output.stderr).trim()
        );
    }
    Ok(())
}

pub fn explain_open(path: &Path, error: io::Error) -> anyhow::Error {
    match error.raw_os_error() {
        Some(libc::EACCES) => anyhow!(NOT_ROOT),
        // Without securityfs there is no telling, but lockdown is what makes debugfs say this.
        Some(libc::EPERM) => anyhow!(LOCKDOWN),
        _ => anyhow!(
            "cannot open {}: {error}; check that the detector is still loaded",
            path.display()
        ),
    }
}
