// SPDX-License-Identifier: GPL-2.0

//! Gives a process's backtraces their symbols, source lines and blame.

use super::code::Place;
use super::common::Trace;
use super::procfs;
use crate::blame;
use crate::model::{Address, Frame, Location, Stack};
use crate::symbols::{BuildIds, Program, Programs, SymbolOptions};
use anyhow::Result;
use foldhash::HashMap;

pub struct Names {
    programs: Programs,
    /// By each frame as it is without its lines.
    places: HashMap<Frame, Place>,
    lines: HashMap<Frame, Vec<Location>>,
    pub build_ids: BuildIds,
}

impl Names {
    /// Debug info is also looked for among the files that `pid` sees.
    pub fn new(options: &SymbolOptions, pid: Option<i32>) -> Result<Self> {
        Ok(Self {
            programs: options.for_process(pid)?,
            places: HashMap::default(),
            lines: HashMap::default(),
            build_ids: BuildIds::new(),
        })
    }

    fn frame(&mut self, address: usize, place: Option<&Place>) -> Frame {
        let mut frame = Frame {
            address: Some(Address(address as u64)),
            ..Frame::default()
        };
        let Some(place @ Place { binary, address }) = place else {
            return frame;
        };
        // A call that never returns may be the last instruction of its function.
        let call = address.wrapping_sub(1);
        let function = match binary.function_at(call) {
            Some(function) => Some((function.name.to_string(), function.span)),
            // Such a name holds for one build, which is better than one id for all leaks.
            None => (binary.extent_at(call)).map(|span| (format!("sub_{:x}", span.start), span)),
        };
        if let Some((name, span)) = function {
            frame.symbol = Some(name);
            frame.offset = Some((address - span.start) as u64);
            frame.size = Some(span.size() as u64);
        }
        frame.module = Some(binary.name.clone());
        self.places
            .entry(frame.clone())
            .or_insert_with(|| place.clone());
        frame
    }

    /// With symbols alone. The first frame is the allocator's.
    pub fn stack(&mut self, trace: &Trace) -> Stack {
        let mut frames = vec![Frame {
            symbol: Some(trace.function.clone()),
            module: Some(trace.module.clone()),
            ..Frame::default()
        }];
        frames.extend(
            (trace.frames.iter()).map(|(address, place)| self.frame(*address, place.as_ref())),
        );
        Stack {
            site: blame::site_in_process(&frames),
            frames,
        }
    }

    fn source(&mut self, frame: &Frame) -> Vec<Location> {
        if let Some(lines) = self.lines.get(frame) {
            return lines.clone();
        }
        let Some(Place { binary, address }) = self.places.get(frame) else {
            return Vec::new();
        };
        (self.build_ids).extend(binary.build_id.clone().map(|id| (binary.name.clone(), id)));
        let program = Program {
            name: &binary.name,
            build_id: binary.build_id.as_ref(),
            own: binary.has_debug_info.then(|| procfs::path_of(&binary.file)),
        };
        let lines = self
            .programs
            .source(&program, address.wrapping_sub(1) as u64, frame);
        self.lines.insert(frame.clone(), lines.clone());
        lines
    }

    /// Adds source lines to stacks that [`Self::stack`] made.
    pub fn resolve<'a>(&mut self, stacks: impl IntoIterator<Item = &'a mut Stack>) {
        crate::progress::during("reading debug info", || {
            for stack in stacks {
                for frame in &mut stack.frames {
                    frame.source = self.source(frame);
                }
                stack.site = blame::site_in_process(&stack.frames);
            }
        });
        self.programs.show_remarks();
    }
}
