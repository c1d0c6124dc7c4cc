// SPDX-License-Identifier: GPL-2.0

//! `kmemleakctl refs`.

use crate::btf::counts::{Count, Evidence};
use crate::detector::{self, Detector, Session};
use crate::format::json;
use crate::format::text::Style;
use crate::model::{Address, Stack};
use crate::output::{Format, OutputOptions};
use crate::refs::recording::{End, Recorder, Recording};
use crate::refs::subject::{Hints, Subject};
use crate::refs::text::{self, Heading};
use crate::refs::uses::Uses;
use crate::refs::verdict::{Fates, Verdict};
use crate::symbols::{SymbolOptions, Symbolizer};
use crate::{Outcome, cli, progress, sys};
use anyhow::{Context, Result, bail};
use serde::Serialize;
use std::collections::HashSet;
use std::ffi::OsString;
use std::process::Command;
use std::time::{Duration, Instant};

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// The id of a leak or of a growing stack, whose new objects are watched
    #[arg(value_parser = id, required_unless_present = "netdev")]
    id: Option<String>,
    /// The struct that the objects are, where that cannot be told
    #[arg(long = "type", value_name = "STRUCT")]
    type_name: Option<String>,
    /// The member to watch, such as dev.kobj.kref
    #[arg(long, value_name = "MEMBER")]
    count: Option<String>,
    /// Show who last read or wrote this member of the objects that are not freed, such as head for a packet
    #[arg(long, value_name = "MEMBER", conflicts_with_all = ["count", "netdev"])]
    uses: Option<String>,
    /// Watch the network device that has this name, or comes to have it
    #[arg(long, value_name = "NAME", value_parser = device, conflicts_with_all = ["id", "type_name", "count"])]
    netdev: Option<String>,
    /// Stop waiting for a command that hangs, after so many seconds
    #[arg(long, value_name = "SECONDS", value_parser = cli::seconds)]
    timeout: Option<Duration>,
    /// Seconds that the objects have to be freed in, after the command
    #[arg(long, value_name = "SECONDS", default_value_t = 2, value_parser = clap::value_parser!(u32).range(0..=60))]
    wait: u32,
    /// The command and its arguments
    #[arg(required = true, last = true, value_hint = clap::ValueHint::CommandWithArguments)]
    command: Vec<OsString>,
    #[command(flatten)]
    output: OutputOptions,
    #[command(flatten)]
    symbols: SymbolOptions,
}

fn id(text: &str) -> Result<String, &'static str> {
    match text.len() == 16 && text.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        true => Ok(text.to_ascii_lowercase()),
        false => Err("give the 16 hexadecimal digits that a report shows after `id`"),
    }
}

fn device(text: &str) -> Result<String, &'static str> {
    let is_barred = |c: char| c.is_whitespace() || c == '/' || c == ':';
    match (1..=15).contains(&text.len()) && !text.contains(is_barred) {
        true => Ok(text.to_owned()),
        false => Err("a device's name has 1 to 15 bytes, and no space, slash or colon"),
    }
}

/// Runs the command until it ends, the time is up, or Ctrl-C. Deleting a device that is held never
/// ends, and cannot be killed, so the command is left to itself.
fn run_command(options: &Options, stdout_is_taken: bool) -> Result<()> {
    let name = options.command[0].to_string_lossy();
    let mut command = Command::new(&options.command[0]);
    command.args(&options.command[1..]);
    if stdout_is_taken {
        command.stdout(std::io::stderr());
    }
    sys::catch_interrupt();
    let mut child = command
        .spawn()
        .with_context(|| format!("cannot run {name}"))?;
    let start = Instant::now();
    loop {
        match child.try_wait()? {
            _ if sys::interrupted() => return Ok(()),
            Some(status) if status.success() => return Ok(()),
            Some(status) => bail!("{name} failed ({status})"),
            None if options.timeout.is_some_and(|most| start.elapsed() >= most) => {
                progress::note(&format!("{name} is still running, as pid {}", child.id()));
                return Ok(());
            }
            None => std::thread::sleep(Duration::from_millis(50)),
        }
    }
}

/// The objects that are new since the mark, and that nothing points to.
fn leaked(session: &mut Session<'_>, since: &str, recording: &Recording) -> HashSet<Address> {
    if (recording.watches.iter()).all(|watch| watch.end == End::Freed) {
        return HashSet::new();
    }
    let audit = || session.ask(&format!("audit {since}"));
    let objects = match progress::during("scanning kernel memory", audit) {
        Ok(answer) => answer.objects,
        Err(error) => {
            progress::warning(&format!(
                "cannot tell leaked objects from others: {error:#}"
            ));
            Vec::new()
        }
    };
    objects.iter().map(|object| object.address).collect()
}

/// What a recording comes to.
#[derive(Serialize)]
#[serde(untagged)]
enum Finding {
    References(Verdict),
    Uses(Uses),
}

impl Finding {
    fn of_device(recording: &Recording) -> Self {
        let count = Count {
            member: "refcnt".into(),
            offset: 0,
            bias: 0,
            evidence: Evidence::Type,
        };
        Self::References(Verdict::new(
            recording,
            "net_device",
            &[count],
            None,
            &HashSet::new(),
        ))
    }

    fn of_counts(recording: &Recording, subject: &Subject, leaked: &HashSet<Address>) -> Self {
        let allocator = crate::blame::maker(&subject.stack).map(|maker| maker.function());
        let allocator = Some(allocator.as_deref().unwrap_or_default());
        Self::References(Verdict::new(
            recording,
            &subject.type_name,
            &subject.counts,
            allocator,
            leaked,
        ))
    }

    fn locate(&mut self, symbolizer: &mut Symbolizer) {
        match self {
            Self::References(verdict) => verdict.locate(symbolizer),
            Self::Uses(uses) => uses.locate(symbolizer),
        }
    }

    fn render(&self, heading: &Heading<'_>, style: Style) -> String {
        match self {
            Self::References(verdict) => text::render(verdict, heading, style),
            Self::Uses(uses) => uses.render(heading, style),
        }
    }

    fn fates(&self) -> impl Iterator<Item = &Fates> {
        let counts = match self {
            Self::References(verdict) => &verdict.counts[..],
            Self::Uses(_) => &[],
        };
        counts.iter().map(|count| &count.fates)
    }

    fn outcome(&self) -> Outcome {
        let (is_held, is_unsure) = match self {
            Self::References(verdict) => (
                !verdict.suspects.is_empty() || self.fates().any(|fates| fates.stuck > 0),
                self.fates().any(|fates| fates.incomplete > 0),
            ),
            Self::Uses(uses) => (!uses.last_uses.is_empty(), !uses.are_all_freed()),
        };
        match (is_held, is_unsure) {
            (true, _) => Outcome::Leaks,
            (false, true) => Outcome::Trouble,
            (false, false) => Outcome::Clean,
        }
    }
}

/// Why the result is less than it seems.
fn doubts(recording: &Recording, finding: &Finding) -> Vec<String> {
    let (coverage, mut doubts) = (recording.coverage, Vec::new());
    let incomplete: u64 = finding.fates().map(|fates| fates.incomplete).sum();
    if coverage.lost > 0 {
        doubts.push(
            "there was no room for the last writes; give a shorter command, or raise max_metadata"
                .into(),
        );
    } else if incomplete > 0 {
        doubts.push(format!(
            "some writes to {incomplete} of the counts were not seen"
        ));
    }
    if coverage.blind_cpus > 0 {
        doubts.push("writes on some CPUs were not seen: they are isolated, or came online with too few debug registers free".into());
    }
    if coverage.registers < finding.fates().count() as u64 {
        doubts.push("only one debug register was free, so only one count was watched".into());
    }
    doubts
}

/// Why nothing was watched, if that is so.
fn absence(options: &Options, detector: &Detector, recording: &Recording) -> Option<String> {
    let filters = detector.filters();
    recording.watches.is_empty().then(|| match &options.netdev {
        Some(name) => format!(
            "there was no network device {name} in this namespace, and none appeared; one that is already being deleted cannot be watched"
        ),
        None if recording.coverage.too_small > 0 => {
            "the new objects are too small to have that count; check --type".into()
        }
        None if !filters.is_empty() => format!(
            "no object from that stack was seen; with {} the detector skips allocations",
            filters.join(" and ")
        ),
        None => {
            "no object was allocated from that stack while the command ran; give one that causes the leak".into()
        }
    })
}

#[derive(Serialize)]
struct Document<'a> {
    kernel: Option<String>,
    command: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    id: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    netdev: Option<&'a str>,
    #[serde(rename = "type")]
    type_name: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    allocated: Option<&'a Stack>,
    errors: &'a [String],
    warnings: &'a [String],
    registers: u64,
    objects: u64,
    #[serde(flatten)]
    finding: &'a Finding,
}

pub fn run(options: &Options) -> Result<Outcome> {
    let output = options
        .output
        .prepare(&[Format::Text, Format::Json], &options.symbols.debug_info)?;
    // An id means nothing to a detector that has only just been loaded.
    let detector = match options.netdev {
        Some(_) => Detector::open_or_load()?,
        None => Detector::open()?,
    };
    let mut symbolizer = options.symbols.for_running(&detector)?;
    let (mut session, mut recorder) = (detector.session()?, Recorder::open(&detector)?);
    let hints = Hints {
        type_name: options.type_name.as_deref(),
        member: options.count.as_deref(),
        used: options.uses.as_deref(),
    };
    let find = |id| Subject::find(&session.ask("usage")?, id, &hints, &mut recorder);
    let mut subject = options.id.as_deref().map(find).transpose()?;

    let since = session.since_now()?;
    recorder.tell(&match &subject {
        Some(subject) => subject.request("objects"),
        None => format!("netdev {}", options.netdev.as_deref().unwrap_or_default()),
    })?;
    let failure = run_command(options, output.stdout != Format::Text).err();
    let recording = progress::during("waiting for the last puts", || {
        recorder.ask(&format!("stop {}", options.wait * 1000))
    })?;
    drop(recorder);

    symbolizer.resolve(subject.iter_mut().map(|subject| &mut subject.stack));
    let heading = Heading {
        type_name: subject.as_ref().map_or("net_device", |s| &s.type_name),
        origin: subject.as_ref().map(|subject| &subject.stack),
        matched: recording.coverage.matched,
        unwatched: subject.as_ref().map_or(&[], |subject| &subject.unwatched),
    };
    let mut leaked = || leaked(&mut session, &since, &recording);
    let mut finding = match (&subject, &options.uses) {
        (Some(_), Some(member)) => {
            Finding::Uses(Uses::new(&recording, member, &leaked(), detector.name))
        }
        (Some(subject), None) => Finding::of_counts(&recording, subject, &leaked()),
        (None, _) => Finding::of_device(&recording),
    };
    finding.locate(&mut symbolizer);

    let warnings = doubts(&recording, &finding);
    let errors: Vec<_> = (failure.iter().map(|error| format!("{error:#}")))
        .chain(absence(options, &detector, &recording))
        .collect();
    let document = Document {
        kernel: detector::kernel_release(),
        command: (options
            .command
            .iter()
            .map(|word| word.to_string_lossy().into()))
        .collect(),
        id: subject.as_ref().map(|subject| subject.id.as_str()),
        netdev: options.netdev.as_deref(),
        type_name: heading.type_name,
        allocated: heading.origin,
        errors: &errors,
        warnings: &warnings,
        registers: recording.coverage.registers,
        objects: heading.matched,
        finding: &finding,
    };
    output.emit(|format, colour| match format {
        Format::Json => json::document("kmemleakctl-refs", &document),
        _ if recording.watches.is_empty() => String::new(),
        _ => finding.render(
            &heading,
            Style {
                colour,
                ..Style::default()
            },
        ),
    })?;
    warnings.iter().for_each(|doubt| progress::warning(doubt));
    errors.iter().for_each(|error| progress::error(error));

    Ok(match errors.is_empty() {
        true => finding.outcome(),
        false => Outcome::Trouble,
    })
}
