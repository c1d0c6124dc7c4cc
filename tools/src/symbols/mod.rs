// SPDX-License-Identifier: GPL-2.0

//! Gives frames their source lines.
//!
//! A frame is looked up by symbol and offset, so it does not matter where the code was loaded, or
//! whether it still is. A wrong line is worse than none: a file is used only if its build ID and
//! its functions' sizes agree with what is known.

mod image;
mod search;

use crate::allocators::Wrappers;
use crate::detector::{Detector, kernel_release};
use crate::model::{Frame, Stack};
use crate::progress;
use anyhow::Result;
use image::Image;
use search::{KERNEL, Search};
use std::collections::{BTreeMap, HashMap, HashSet};
use std::path::PathBuf;

#[derive(clap::Args)]
#[command(next_help_heading = "Source lines")]
pub struct SymbolOptions {
    /// A vmlinux or .ko with debug info, or a directory to search for them (repeatable)
    #[arg(
        short,
        long,
        value_name = "PATH",
        env = "KMEMLEAKCTL_DEBUG_INFO",
        value_delimiter = ':'
    )]
    debug_info: Vec<PathBuf>,
    /// Show symbols only
    #[arg(long)]
    no_debug_info: bool,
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
    origin: Origin,
    wrappers: Wrappers,
    /// By module name. `None` records a failed search.
    images: HashMap<String, Option<Image>>,
}

impl SymbolOptions {
    pub fn for_running(&self, detector: &Detector) -> Result<Symbolizer> {
        self.symbolizer(kernel_release(), Origin::Running, detector.wrappers()?)
    }

    pub fn for_saved(&self, release: Option<String>) -> Result<Symbolizer> {
        let origin = if release.is_some() {
            Origin::Named
        } else {
            Origin::Unknown
        };
        self.symbolizer(release.or_else(kernel_release), origin, Wrappers::default())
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
            origin,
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
    pub fn resolve<'a>(&mut self, stacks: impl IntoIterator<Item = &'a mut Stack>) {
        let mut stacks: Vec<_> = stacks.into_iter().collect();
        let mut wanted: BTreeMap<&str, HashSet<&Frame>> = BTreeMap::new();
        for frame in stacks
            .iter()
            .flat_map(|stack| stack.all_frames())
            .filter(|frame| lacks_source(frame))
        {
            wanted.entry(owner(frame)).or_default().insert(frame);
        }
        if wanted.is_empty() || self.search.is_none() {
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
        let release = self.search.as_ref().and_then(Search::release);
        remarks.show(release.filter(|_| self.origin != Origin::Unknown));

        for stack in &mut stacks {
            for frame in stack.site.iter_mut().chain(&mut stack.frames) {
                if let Some(source) = lines.get(frame) {
                    frame.source.clone_from(source);
                }
            }
            stack.skip_inlined_wrappers(&self.wrappers);
        }
    }

    fn load(
        &mut self,
        name: &str,
        frames: &HashSet<&Frame>,
        remarks: &mut Remarks,
    ) -> Option<Image> {
        let search = self.search.as_mut()?;
        let build_id = (self.origin == Origin::Running)
            .then(|| search::running_build_id(name))
            .flatten();
        for candidate in search.candidates(name, build_id.as_deref()) {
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
            let same_build = match (&build_id, image.build_id) {
                (Some(running), Some(file)) => running == file,
                _ if name == KERNEL => frames.iter().all(|frame| !image.contradicts(frame)),
                // Leaks from an earlier build of a module can be among those of the present one.
                _ => frames.iter().any(|frame| image.has(frame)),
            };
            if same_build {
                remarks.assumed |= self.origin == Origin::Unknown && !candidate.named;
                return Some(image);
            }
            if self.origin == Origin::Unknown && name == KERNEL && !candidate.named {
                search.forget_installed();
                break;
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
}

impl Remarks {
    fn show(mut self, release: Option<&str>) {
        self.warnings
            .iter()
            .for_each(|warning| progress::warning(warning));
        if self.assumed {
            progress::note(
                "source lines are those of the running kernel; if the report is from another, give --debug-info",
            );
        }
        if self.missing.len() > 5 {
            let rest = self.missing.split_off(4);
            self.missing.push(format!("{} more modules", rest.len()));
        }
        if !self.missing.is_empty() {
            progress::note(&format!(
                "no debug info for {}; for file:line, install it (Debian: linux-image-{}-dbg) or give --debug-info PATH",
                self.missing.join(", "),
                release.unwrap_or("RELEASE")
            ));
        }
    }
}
