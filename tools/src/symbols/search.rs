// SPDX-License-Identifier: GPL-2.0

//! Where debug info may be.

use super::BuildId;
use anyhow::{Context, Result, bail};
use std::collections::HashMap;
use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};

/// Stands for the kernel image where a module's name is expected.
pub const KERNEL: &str = "vmlinux";

pub struct Candidate {
    pub path: PathBuf,
    /// The user pointed to it, or to its server.
    pub named: bool,
}

pub struct Search {
    named: HashMap<String, Vec<PathBuf>>,
    /// Whose installed files to try.
    release: Option<String>,
    /// Each module's path below /lib/modules/RELEASE, read on first use.
    installed: Option<HashMap<String, String>>,
}

/// `foo_bar` for `foo-bar.ko`, `foo-bar.ko.xz` and `foo-bar.ko.debug`.
fn module_of(path: &Path) -> Option<String> {
    let (stem, suffix) = path.file_name()?.to_str()?.split_once(".ko")?;
    ["", ".debug", ".gz", ".xz", ".zst"]
        .contains(&suffix)
        .then(|| stem.replace('-', "_"))
}

fn is_kernel(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    ["vmlinux", "vmlinux.debug"].contains(&&*name)
        || name.starts_with("vmlinux-") && !name.ends_with(".py")
}

/// Links to directories, which may loop, are not followed.
pub fn files_below(top: &Path) -> Vec<PathBuf> {
    let (mut files, mut directories) = (Vec::new(), vec![top.to_owned()]);
    while let Some(directory) = directories.pop() {
        for entry in fs::read_dir(directory).into_iter().flatten().flatten() {
            match entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                true => directories.push(entry.path()),
                false => files.push(entry.path()),
            }
        }
    }
    files
}

impl Search {
    pub fn new(paths: &[PathBuf], release: Option<String>) -> Result<Self> {
        // A saved report supplies the release, which must not lead out of these directories.
        let release = release.filter(|release| !release.contains('/') && !release.starts_with('.'));
        let mut search = Self {
            named: HashMap::new(),
            release,
            installed: None,
        };
        for path in paths {
            search
                .add(path)
                .with_context(|| format!("--debug-info {}", path.display()))?;
        }
        Ok(search)
    }

    fn add(&mut self, path: &Path) -> Result<()> {
        if fs::metadata(path)?.is_dir() {
            if self.add_directory(path) == 0 {
                bail!(
                    "there is no vmlinux or .ko file below it; name the directory that they were built in"
                );
            }
            return Ok(());
        }
        let name = module_of(path);
        let mut magic = [0; 4];
        if name.is_none()
            && (File::open(path)?.read_exact(&mut magic).is_err() || &magic != b"\x7fELF")
        {
            bail!("this is not an ELF file; name a vmlinux (not a vmlinuz) or a .ko");
        }
        self.named
            .entry(name.unwrap_or(KERNEL.into()))
            .or_default()
            .push(path.to_owned());
        Ok(())
    }

    /// Returns how many files it found.
    fn add_directory(&mut self, top: &Path) -> usize {
        let name = |path: &Path| module_of(path).or_else(|| is_kernel(path).then(|| KERNEL.into()));
        let mut found: Vec<_> = (files_below(top).into_iter())
            .filter_map(|path| name(&path).map(|name| (path.components().count(), path, name)))
            .collect();
        // The shallowest first: a build tree has lesser files called vmlinux under arch/.
        found.sort();
        let count = found.len();
        for (_, path, name) in found {
            self.named.entry(name).or_default().push(path);
        }
        count
    }

    pub fn release(&self) -> Option<&str> {
        self.release.as_deref()
    }

    pub fn forget_installed(&mut self) {
        self.release = None;
    }

    /// The files to try for a module or [`KERNEL`], best first.
    pub fn candidates(&mut self, name: &str, build_id: Option<&BuildId>) -> Vec<Candidate> {
        let installed = self.installed_paths(name, build_id);
        let installed = installed
            .into_iter()
            .map(PathBuf::from)
            .filter(|path| path.is_file());
        let named = self.named.get(name).into_iter().flatten().cloned();
        (named.map(|path| Candidate { path, named: true }))
            .chain(installed.map(|path| Candidate { path, named: false }))
            .collect()
    }

    fn installed_paths(&mut self, name: &str, build_id: Option<&BuildId>) -> Vec<String> {
        let mut paths = Vec::from_iter(build_id.map(BuildId::installed_path));
        let Some(release) = &self.release else {
            return paths;
        };
        let modules = format!("/lib/modules/{release}");
        if name == KERNEL {
            paths.extend([
                format!("/usr/lib/debug/boot/vmlinux-{release}"),
                format!("/usr/lib/debug{modules}/vmlinux"),
                format!("{modules}/build/vmlinux"),
                format!("/boot/vmlinux-{release}"),
            ]);
        } else if let Some(file) = self
            .installed
            .get_or_insert_with(|| read_module_list(&modules))
            .get(name)
        {
            let plain = file
                .rsplit_once(".ko")
                .map_or(file.as_str(), |(stem, _)| stem);
            paths.extend([
                format!("/usr/lib/debug{modules}/{plain}.ko"),
                format!("/usr/lib/debug{modules}/{plain}.ko.debug"),
                format!("{modules}/{file}"),
            ]);
        }
        paths
    }
}

fn read_module_list(directory: &str) -> HashMap<String, String> {
    let list = fs::read_to_string(format!("{directory}/modules.dep")).unwrap_or_default();
    let files = list
        .lines()
        .filter_map(|line| Some(line.split_once(':')?.0));
    files
        .filter_map(|file| Some((module_of(Path::new(file))?, file.to_owned())))
        .collect()
}
