// SPDX-License-Identifier: GPL-2.0

//! Gives frames their source lines.
//!
//! A frame is looked up by symbol and offset, so it does not matter where the code was loaded, or
//! whether it still is. A wrong line is worse than none: a file is used only if its build ID and
//! its functions' sizes agree with what is known.

mod build_id;
mod debuginfod;
mod image;
mod programs;
mod search;

pub use build_id::{BuildId, BuildIds};
pub use programs::{Program, Programs};

use crate::blame::Wrappers;
use crate::detector::{Detector, kernel_release};
use crate::model::{Frame, Snapshot, Stack};
use crate::{cli, progress};
use anyhow::Result;
use debuginfod::Debuginfod;
use foldhash::{HashMap, HashMapExt, HashSet};
use image::Image;
use search::{Candidate, KERNEL, Search};
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

#[derive(clap::Args)]
#[command(next_help_heading = "Source lines")]
pub struct SymbolOptions {
    /// A vmlinux, .ko or program with debug info, or a directory to search for them (repeatable)
    #[arg(
        short,
        long,
        value_name = "PATH",
        env = "KMEMLEAKCTL_DEBUG_INFO",
        value_delimiter = ':'
    )]
    pub debug_info: Vec<PathBuf>,
    /// Show symbols only
    #[arg(long)]
    no_debug_info: bool,
    /// How long to wait in all for the servers in DEBUGINFOD_URLS
    #[arg(long, value_name = "SECONDS", default_value = "120", value_parser = cli::seconds)]
    debuginfod_timeout: Duration,
}

/// Where the frames came from.
#[derive(Clone, Copy, PartialEq)]
enum Origin {
    Running,
    /// A saved report that names its kernel.
    Named,
    /// A saved report that may be from any kernel.
    Unknown,
}

pub struct Symbolizer {
    /// `None` with `--no-debug-info`.
    search: Option<Search>,
    debuginfod: Option<Debuginfod>,
    origin: Origin,
    /// Those that came with a saved report.
    build_ids: BuildIds,
    wrappers: Wrappers,
    /// By module name. `None` records a failed search.
    images: HashMap<String, Option<Image>>,
}

impl SymbolOptions {
    pub fn for_running(&self, detector: &Detector) -> Result<Symbolizer> {
        self.symbolizer(kernel_release(), Origin::Running, detector.wrappers()?)
    }

    pub fn for_saved(&self, snapshot: &Snapshot) -> Result<Symbolizer> {
        let release = snapshot.kernel.clone();
        let origin = if release.is_some() {
            Origin::Named
        } else {
            Origin::Unknown
        };
        let wrappers = Wrappers::built_in_and(&[]);
        let mut symbolizer = self.symbolizer(release.or_else(kernel_release), origin, wrappers)?;
        symbolizer.build_ids = snapshot.build_ids.clone();
        // A process's report has all the lines that it will get.
        symbolizer.search.take_if(|_| snapshot.process.is_some());
        Ok(symbolizer)
    }

    fn symbolizer(
        &self,
        release: Option<String>,
        origin: Origin,
        wrappers: Wrappers,
    ) -> Result<Symbolizer> {
        let search = (!self.no_debug_info).then(|| Search::new(&self.debug_info, release));
        Ok(Symbolizer {
            search: search.transpose()?,
            debuginfod: Debuginfod::from_environment(self.debuginfod_timeout),
            origin,
            build_ids: BuildIds::new(),
            wrappers,
            images: HashMap::new(),
        })
    }
}

fn owner(frame: &Frame) -> &str {
    frame.module.as_deref().unwrap_or(KERNEL)
}

fn lacks_source(frame: &Frame) -> bool {
    frame.source.is_empty() && frame.symbol.is_some() && frame.offset.is_some()
}

impl Symbolizer {
    fn build_id(&self, name: &str) -> Option<BuildId> {
        match self.origin {
            Origin::Running => BuildId::running(name),
            _ => self.build_ids.get(name).cloned(),
        }
    }

    /// What a saved report needs, for its source lines to be found later.
    pub fn build_ids(&self, stacks: &[Stack]) -> BuildIds {
        if self.origin != Origin::Running {
            return self.build_ids.clone();
        }
        let names: HashSet<_> = stacks
            .iter()
            .flat_map(Stack::all_frames)
            .map(owner)
            .collect();
        (names
            .into_iter()
            .filter_map(|name| Some((name.into(), self.build_id(name)?))))
        .collect()
    }

    pub fn resolve<'a>(&mut self, stacks: impl IntoIterator<Item = &'a mut Stack>) {
        if self.search.is_none() {
            return;
        }
        let mut stacks: Vec<_> = stacks.into_iter().collect();
        let mut wanted: BTreeMap<&str, HashSet<&Frame>> = BTreeMap::new();
        for frame in stacks
            .iter()
            .flat_map(|stack| stack.all_frames())
            .filter(|frame| lacks_source(frame))
        {
            wanted.entry(owner(frame)).or_default().insert(frame);
        }
        if wanted.is_empty() {
            return;
        }

        let mut remarks = Remarks::default();
        let mut lines = HashMap::new();
        progress::during("reading debug info", || {
            // The kernel goes first: if it is another one, so are its installed modules.
            for (name, frames) in wanted.remove_entry(KERNEL).into_iter().chain(wanted) {
                if !self.images.contains_key(name) {
                    let image = self.load(name, &frames, &mut remarks);
                    self.images.insert(name.to_owned(), image);
                }
                if let Some(image) = &self.images[name] {
                    lines.extend(
                        frames
                            .into_iter()
                            .map(|frame| (frame.clone(), image.source(frame))),
                    );
                }
            }
        });
        remarks.unfetched.extend(
            self.debuginfod
                .iter_mut()
                .flat_map(Debuginfod::take_failures),
        );
        let release = self.search.as_ref().and_then(Search::release);
        remarks.show(release.filter(|_| self.origin != Origin::Unknown));

        if lines.is_empty() {
            return;
        }
        for stack in &mut stacks {
            for frame in stack.site.iter_mut().chain(&mut stack.frames) {
                if let Some(source) = lines.get(frame) {
                    frame.source.clone_from(source);
                }
            }
            (stack.site.iter_mut()).for_each(|site| self.wrappers.skip_inlined(site));
        }
    }

    fn load(
        &mut self,
        name: &str,
        frames: &HashSet<&Frame>,
        remarks: &mut Remarks,
    ) -> Option<Image> {
        let build_id = self.build_id(name);
        let search = self.search.as_mut()?;
        let local = search.candidates(name, build_id.as_ref());
        let fetched = std::iter::once_with(|| {
            let path = self.debuginfod.as_mut()?.fetch(name, build_id.as_ref())?;
            Some(Candidate { path, named: true })
        });
        let mut is_other_kernel = false;
        for candidate in local.into_iter().chain(fetched.flatten()) {
            if is_other_kernel && !candidate.named {
                continue;
            }
            let path = candidate.path.display();
            let image = match Image::open(&candidate.path) {
                Ok(Some(image)) => image,
                Ok(None) if !candidate.named => continue,
                Ok(None) => {
                    remarks
                        .warnings
                        .push(format!("{path} has no debug info; build it with -g"));
                    continue;
                }
                Err(error) => {
                    remarks
                        .warnings
                        .push(format!("cannot use {path}: {error:#}"));
                    continue;
                }
            };
            let same_build = match (&build_id, &image.build_id) {
                (Some(wanted), Some(file)) => wanted == file,
                _ if name == KERNEL => frames.iter().all(|frame| !image.contradicts(frame)),
                // Leaks from an earlier build of a module can be among those of the present one.
                _ => frames.iter().any(|frame| image.has(frame)),
            };
            if same_build {
                remarks.assumed |=
                    self.origin == Origin::Unknown && !candidate.named && build_id.is_none();
                return Some(image);
            }
            if self.origin == Origin::Unknown && name == KERNEL && !candidate.named {
                search.forget_installed();
                is_other_kernel = true;
                continue;
            }
            remarks
                .warnings
                .push(format!("{path} is from another build, and was not used"));
        }
        remarks.missing.push(name.to_owned());
        None
    }
}

/// What to tell the user once the progress line is gone.
#[derive(Default)]
struct Remarks {
    warnings: Vec<String>,
    missing: Vec<String>,
    assumed: bool,
    /// Why debuginfod gave nothing, and for which modules.
    unfetched: Vec<(String, Vec<String>)>,
}

fn some_of(mut modules: Vec<String>) -> String {
    if modules.len() > 5 {
        let rest = modules.split_off(4);
        modules.push(format!("{} more modules", rest.len()));
    }
    modules.join(", ")
}

impl Remarks {
    fn show(self, release: Option<&str>) {
        self.warnings
            .iter()
            .for_each(|warning| progress::warning(warning));
        if self.assumed {
            progress::note(
                "source lines are those of the running kernel; if the report is from another, give --debug-info",
            );
        }
        for (reason, modules) in self.unfetched {
            progress::note(&format!(
                "debuginfod gave nothing for {}: {reason}",
                some_of(modules)
            ));
        }
        if !self.missing.is_empty() {
            progress::note(&format!(
                "no debug info for {}; for file:line, install it (Debian: linux-image-{}-dbg) or give --debug-info PATH",
                some_of(self.missing),
                release.unwrap_or("RELEASE")
            ));
        }
    }
}
