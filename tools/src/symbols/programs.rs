// SPDX-License-Identifier: GPL-2.0

//! Debug info for programs and their libraries. A separate file is used only if it has the same build ID.

use super::debuginfod::Debuginfod;
use super::image::Image;
use super::search::files_below;
use super::{BuildId, Remarks, SymbolOptions, some_of};
use crate::blame::is_runtime_library;
use crate::model::{Frame, Location};
use crate::progress;
use anyhow::{Context, Result};
use foldhash::HashMap;
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

pub struct Program<'a> {
    pub name: &'a str,
    pub build_id: Option<&'a BuildId>,
    /// Its own path, if it has debug info in it.
    pub own: Option<String>,
}

pub struct Programs {
    is_wanted: bool,
    /// The files that the user gave, and those below the directories.
    named: Vec<PathBuf>,
    below: Vec<PathBuf>,
    /// The process's root directory, which may be a container's.
    root: Option<File>,
    debuginfod: Option<Debuginfod>,
    /// By name and build ID. `None` records a failed search.
    images: HashMap<(String, Option<String>), Option<Image>>,
    remarks: Remarks,
}

impl SymbolOptions {
    pub fn for_process(&self, pid: Option<i32>) -> Result<Programs> {
        let (mut named, mut below) = (Vec::new(), Vec::new());
        for path in &self.debug_info {
            let facts =
                fs::metadata(path).with_context(|| format!("--debug-info {}", path.display()))?;
            match facts.is_dir() {
                true => below.extend(files_below(path)),
                false => named.push(path.clone()),
            }
        }
        Ok(Programs {
            is_wanted: !self.no_debug_info,
            named,
            below,
            root: pid.and_then(|pid| File::open(format!("/proc/{pid}/root")).ok()),
            debuginfod: Debuginfod::from_environment(self.debuginfod_timeout),
            images: HashMap::default(),
            remarks: Remarks::default(),
        })
    }
}

impl Programs {
    fn find(
        &mut self,
        Program {
            name,
            build_id,
            own,
        }: &Program<'_>,
    ) -> Option<Image> {
        let mut open = |path: &Path| match Image::open(path) {
            Ok(image) => image,
            Err(error) => {
                self.remarks
                    .warnings
                    .push(format!("cannot use the debug info for {name}: {error:#}"));
                None
            }
        };
        if let Some(image) = own.as_ref().and_then(|path| open(Path::new(path))) {
            return Some(image);
        }
        let installed = (*build_id)?.installed_path();
        let is_likely = |path: &&PathBuf| {
            let file = path.file_name().unwrap_or_default().to_string_lossy();
            file.trim_end_matches(".debug") == *name || installed.ends_with(&format!("/{file}"))
        };
        let in_root =
            (self.root.iter()).map(|root| format!("/proc/self/fd/{}{installed}", root.as_raw_fd()));
        let local = (self
            .named
            .iter()
            .chain(self.below.iter().filter(is_likely))
            .cloned())
        .chain(
            [installed.clone()]
                .into_iter()
                .chain(in_root)
                .map(PathBuf::from),
        )
        .filter(|path| path.is_file());
        let fetched = std::iter::once_with(|| self.debuginfod.as_mut()?.fetch(name, *build_id));
        (local.chain(fetched.flatten()))
            .find_map(|path| open(&path).filter(|image| image.build_id.as_ref() == *build_id))
    }

    /// The lines at `address`, as the program was linked, innermost first.
    pub fn source(&mut self, program: &Program<'_>, address: u64, frame: &Frame) -> Vec<Location> {
        let key = (
            program.name.to_owned(),
            program.build_id.map(BuildId::to_string),
        );
        if self.is_wanted && !self.images.contains_key(&key) {
            let image = self.find(program);
            if image.is_none() && !is_runtime_library(program.name) {
                self.remarks.missing.push(program.name.into());
            }
            self.images.insert(key.clone(), image);
        }
        let image = self.images.get(&key).and_then(Option::as_ref);
        (image.and_then(|image| image.lines(address, frame))).unwrap_or_default()
    }

    pub fn show_remarks(&mut self) {
        let mut remarks = std::mem::take(&mut self.remarks);
        (remarks.unfetched).extend(
            self.debuginfod
                .iter_mut()
                .flat_map(Debuginfod::take_failures),
        );
        let missing = std::mem::take(&mut remarks.missing);
        remarks.show(None);
        if !missing.is_empty() {
            progress::note(&format!(
                "no debug info for {}; for file:line, build with -g, install it (Debian: PACKAGE-dbgsym) or give --debug-info PATH",
                some_of(missing)
            ));
        }
    }
}
