// SPDX-License-Identifier: GPL-2.0

//! The chart: a panel of bars for each load, each on a linear scale of its own.

use super::{detector_title, grouped, COSTS};
use super::{BCC, DEPTH_1, IN_TREE, OURS, OURS_ON_STOCK, PROFILING, SAMPLE_100};
use crate::samples::{Run, Setup};

const MARGIN: usize = 16;
const HEADING: usize = 48;
const PANEL_WIDTH: usize = 440;
const LABEL_WIDTH: usize = 186;
const BAR_WIDTH: f64 = 170.0;
const LINE: usize = 19;

const SETUPS: [Setup<'_>; 7] = [
    OURS,
    DEPTH_1,
    SAMPLE_100,
    IN_TREE,
    PROFILING,
    OURS_ON_STOCK,
    BCC,
];

struct Panel {
    title: String,
    bars: Vec<(Setup<'static>, f64)>,
}

impl Panel {
    fn new(title: String, value: impl Fn(Setup<'static>) -> Option<f64>) -> Self {
        let bars = SETUPS
            .into_iter()
            .filter_map(|setup| Some((setup, value(setup)?)))
            .collect();
        Self { title, bars }
    }

    fn height(&self) -> usize {
        (self.bars.len() + 2) * LINE
    }

    fn draw(&self, left: usize, top: usize) -> String {
        let longest = self.bars.iter().map(|bar| bar.1).fold(1.0, f64::max);
        let mut svg = format!("<g transform=\"translate({left} {top})\">\n");
        svg += &format!(
            "<text y=\"12\" font-weight=\"bold\">{}</text>\n",
            self.title
        );
        for (index, &(setup, value)) in self.bars.iter().enumerate() {
            let (y, length) = ((index + 1) * LINE, (value / longest * BAR_WIDTH).max(1.0));
            let colour = if setup.detector.starts_with("ours") {
                "#d9600f"
            } else {
                "#8795a5"
            };
            let kernel = match setup.kernel {
                "ref" => String::new(),
                other => format!(" ({other})"),
            };
            svg += &format!(
                "<text x=\"{}\" y=\"{baseline}\" text-anchor=\"end\">{}{kernel}</text>\
                 <rect x=\"{LABEL_WIDTH}\" y=\"{y}\" width=\"{length:.1}\" height=\"14\" fill=\"{colour}\"/>\
                 <text x=\"{:.1}\" y=\"{baseline}\">{}</text>\n",
                LABEL_WIDTH - 8,
                detector_title(setup),
                LABEL_WIDTH as f64 + length + 5.0,
                grouped(value),
                baseline = y + 11,
            );
        }
        svg + "</g>\n"
    }
}

fn panels(run: &Run<'_>) -> Vec<Panel> {
    let unit = run.about("unit");
    let mut panels: Vec<Panel> = COSTS
        .iter()
        .map(|(load, title)| Panel::new(format!("{title}: {unit} added"), |s| run.added(s, load)))
        .collect();
    panels.extend([
        Panel::new(
            "1,000,000 live objects: bytes of metadata each".into(),
            |s| run.metadata(s, "heap"),
        ),
        Panel::new(
            format!("1,000,000 live objects: {unit} to scan each"),
            |s| run.median(s, "heap.scan"),
        ),
    ]);
    panels.retain(|panel| !panel.bars.is_empty());
    panels
}

pub fn chart(run: &Run<'_>) -> String {
    let (mut body, mut top) = (String::new(), MARGIN + HEADING);
    for row in panels(run).chunks(2) {
        for (column, panel) in row.iter().enumerate() {
            body += &panel.draw(MARGIN + column * PANEL_WIDTH, top);
        }
        top += row.iter().map(Panel::height).max().unwrap_or(0);
    }
    let width = 2 * (MARGIN + PANEL_WIDTH);
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width}\" height=\"{top}\" \
         viewBox=\"0 0 {width} {top}\" font-family=\"sans-serif\" font-size=\"12\" fill=\"#1f2328\">\n\
         <rect width=\"{width}\" height=\"{top}\" fill=\"white\"/>\n\
         <text x=\"{MARGIN}\" y=\"28\" font-size=\"16\" font-weight=\"bold\">What each detector costs</text>\n\
         <text x=\"{MARGIN}\" y=\"46\" fill=\"#59636e\">Medians under {}, on the ref kernel unless marked. \
         Shorter is better. Each panel has its own scale.</text>\n{body}</svg>\n",
        run.about("accelerator"),
    )
}
