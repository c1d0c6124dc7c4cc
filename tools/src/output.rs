// SPDX-License-Identifier: GPL-2.0

//! Where results go, and in which format.

use anyhow::{Context, Result, bail, ensure};
use clap::ValueEnum;
use std::fs::{self, File};
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Format {
    /// For people (.txt)
    Text,
    /// Everything, versioned (.json)
    Json,
    /// JUnit XML, for CI (.xml)
    Junit,
    /// Folded stacks, weighted by bytes (.folded)
    Folded,
    /// A flame graph (.svg)
    Svg,
    /// Prometheus text (.prom)
    Prometheus,
    /// A heap profile, for pprof (.pprof, .pb.gz)
    Pprof,
    /// One self-contained page, from diagnose (.html)
    Html,
}

impl Format {
    /// Those of `report`, `check` and `module`.
    pub const OF_REPORTS: &[Self] = &[
        Self::Text,
        Self::Json,
        Self::Junit,
        Self::Folded,
        Self::Svg,
        Self::Prometheus,
        Self::Pprof,
    ];

    fn of(path: &Path) -> Option<Self> {
        Some(
            match path.extension()?.to_str()?.to_ascii_lowercase().as_str() {
                "txt" => Self::Text,
                "json" => Self::Json,
                "xml" => Self::Junit,
                "folded" => Self::Folded,
                "svg" => Self::Svg,
                "prom" => Self::Prometheus,
                "pprof" => Self::Pprof,
                "gz" if path.with_extension("").extension()? == "pb" => Self::Pprof,
                "html" | "htm" => Self::Html,
                _ => return None,
            },
        )
    }

    fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum When {
    Auto,
    Always,
    Never,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Output")]
pub struct OutputOptions {
    /// The format of standard output, or of the files given with --output
    #[arg(short, long)]
    format: Option<Format>,
    /// Also write FILE, in the format that its extension names (repeatable)
    #[arg(short, long, value_name = "FILE")]
    output: Vec<PathBuf>,
    /// When to colour text. With auto, on a terminal unless NO_COLOR is set
    #[arg(long, alias = "colour", value_name = "WHEN", default_value = "auto")]
    color: When,
}

/// Destinations that have been checked, so that a typing mistake does not cost a long run.
pub struct Output {
    pub stdout: Format,
    colour: bool,
    files: Vec<(PathBuf, Format)>,
}

impl OutputOptions {
    /// None of the `inputs` can be a destination. `-` among them is standard input.
    pub fn prepare(&self, supported: &[Format], inputs: &[PathBuf]) -> Result<Output> {
        let mut files = Vec::new();
        for path in &self.output {
            ensure!(
                !inputs.iter().any(|input| is_same_file(input, path)),
                "cannot write {}: it is also an input; give --output another name",
                path.display()
            );
            let Some(format) = self.format.or_else(|| Format::of(path)) else {
                bail!(
                    "cannot tell the format of {}; end its name in .txt, .json, .xml, .folded, .svg, .prom, .pprof or .html, or give --format",
                    path.display()
                );
            };
            check_writable(path).with_context(|| format!("cannot write {}", path.display()))?;
            files.push((path.clone(), format));
        }
        let stdout = self
            .format
            .filter(|_| files.is_empty())
            .unwrap_or(Format::Text);
        for format in files.iter().map(|file| file.1).chain([stdout]) {
            if !supported.contains(&format) {
                let names: Vec<_> = supported.iter().map(|format| format.name()).collect();
                bail!(
                    "this command has no {} format; choose from {}",
                    format.name(),
                    names.join(", ")
                );
            }
        }
        ensure!(
            stdout != Format::Pprof || !io::stdout().is_terminal(),
            "a pprof profile is not for a terminal; give --output FILE, or redirect it"
        );
        let colour = match self.color {
            When::Auto => {
                io::stdout().is_terminal()
                    && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
                    && std::env::var_os("TERM").is_none_or(|term| term != "dumb")
            }
            when => when == When::Always,
        };
        Ok(Output {
            stdout,
            colour,
            files,
        })
    }
}

impl Output {
    /// Calls `render(format, colour)` for each destination. One failure does not stop the others.
    pub fn emit<T: AsRef<[u8]>>(&self, render: impl Fn(Format, bool) -> T) -> Result<()> {
        let mut result = Ok(());
        for (path, format) in &self.files {
            let written = replace(path, render(*format, false).as_ref());
            result =
                result.and(written.with_context(|| format!("cannot write {}", path.display())));
        }
        print_bytes(render(self.stdout, self.colour).as_ref()).and(result)
    }
}

/// Writes to standard output. Returns false if the reader has gone, as `head` does.
pub fn print(text: &str) -> Result<bool> {
    print_bytes(text.as_bytes())
}

fn print_bytes(bytes: &[u8]) -> Result<bool> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(false),
        result => result
            .map(|()| true)
            .context("cannot write to standard output"),
    }
}

/// By whatever names or links. A terminal or a pipe loses nothing by being both read and written.
fn is_same_file(input: &Path, output: &Path) -> bool {
    let identity = |path: &Path| {
        let metadata = fs::metadata(path).ok().filter(fs::Metadata::is_file)?;
        Some((metadata.dev(), metadata.ino()))
    };
    let is_stdin = input == Path::new("-");
    identity(if is_stdin {
        Path::new("/dev/stdin")
    } else {
        input
    })
    .is_some_and(|input| identity(output) == Some(input))
}

/// Renaming over a device, a pipe or a link such as /dev/stdout would replace it.
fn is_special(path: &Path) -> bool {
    fs::symlink_metadata(path).is_ok_and(|metadata| !metadata.is_file())
}

fn create_beside(path: &Path) -> io::Result<(File, PathBuf)> {
    let temporary = path.with_file_name(format!(".kmemleakctl.{}.tmp", std::process::id()));
    Ok((File::create_new(&temporary)?, temporary))
}

fn check_writable(path: &Path) -> io::Result<()> {
    if path.is_dir() {
        Err(ErrorKind::IsADirectory.into())
    } else if is_special(path) {
        Ok(())
    } else {
        fs::remove_file(create_beside(path)?.1)
    }
}

/// A collector never sees half a file, and a full disk leaves the old one.
fn replace(path: &Path, contents: &[u8]) -> io::Result<()> {
    if is_special(path) {
        return fs::write(path, contents);
    }
    let (mut file, temporary) = create_beside(path)?;
    let mut finish = || {
        if let Ok(old) = fs::metadata(path) {
            file.set_permissions(old.permissions())?;
        }
        file.write_all(contents)?;
        fs::rename(&temporary, path)
    };
    finish().inspect_err(|_| drop(fs::remove_file(&temporary)))
}
