// SPDX-License-Identifier: GPL-2.0

//! `kmemleakctl man` and `kmemleakctl completions`.

use crate::cli::Cli;
use crate::output::print;
use anyhow::Result;
use clap::CommandFactory;
use clap_mangen::Man;

/// The sections that cannot be made from the options.
const CLOSING_SECTIONS: &str = include_str!("manual.roff");

pub fn completions(shell: clap_complete::Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "kmemleakctl", &mut script);
    print(&String::from_utf8(script)?).map(drop)
}

/// One page, with a subsection for each command.
pub fn man() -> Result<()> {
    let mut cli = Cli::command().disable_help_subcommand(true);
    cli.build();
    let mut page = Vec::new();
    let top = Man::new(cli.clone())
        .section("8")
        .manual("System Administration");
    top.render_title(&mut page)?;
    top.render_name_section(&mut page)?;
    top.render_synopsis_section(&mut page)?;
    top.render_description_section(&mut page)?;
    top.render_options_section(&mut page)?;
    let mut page = String::from_utf8(page)? + ".SH COMMANDS\n";

    for command in cli.get_subcommands() {
        let man = Man::new(command.clone().mut_args(|arg| {
            let described_above = ["help", "quiet"].contains(&arg.get_id().as_str());
            arg.hide(described_above)
        }));
        let mut section = Vec::new();
        man.render_synopsis_section(&mut section)?;
        man.render_description_section(&mut section)?;
        man.render_options_section(&mut section)?;
        page += &format!(".SS {}\n", command.get_name());
        for line in String::from_utf8(section)?.lines() {
            page += if line.starts_with(".SH") { ".PP" } else { line };
            page.push('\n');
        }
    }
    print(&(page + CLOSING_SECTIONS)).map(drop)
}
