//! A progress bar on standard error. It is drawn only on a terminal, and leaves nothing behind.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};

const SPINNER: &str = "{spinner} {msg} {elapsed}";
const BAR: &str = "{spinner} {msg} {wide_bar:.cyan/dim} {percent:>3}%, {eta} left ";

pub struct Progress(ProgressBar);

impl Progress {
    /// Spins until [`Self::set`] learns how much there is to do.
    pub fn start(activity: &'static str) -> Self {
        let bar = ProgressBar::with_draw_target(None, ProgressDrawTarget::stderr())
            .with_style(style(SPINNER))
            .with_finish(ProgressFinish::AndClear)
            .with_message(activity);
        if !bar.is_hidden() {
            bar.enable_steady_tick(Duration::from_millis(120));
        }
        Self(bar)
    }

    /// For when the terminal is busy with the data itself.
    pub fn hidden() -> Self {
        Self(ProgressBar::hidden())
    }

    pub fn is_shown(&self) -> bool {
        !self.0.is_hidden()
    }

    /// A `total` of 0 is unknown.
    pub fn set(&self, done: u64, total: u64) {
        if total > 0 && self.0.length() != Some(total) {
            self.0.set_length(total);
            self.0.set_style(style(BAR));
        }
        self.0.set_position(done);
    }

    pub fn describe(&self, activity: String) {
        self.0.set_message(activity);
    }

    /// Shows progress while `work`, one of the library's long operations, runs.
    pub fn during<T>(activity: &'static str, work: impl FnOnce(&mut dyn FnMut(u64, u64)) -> T) -> T {
        let progress = Self::start(activity);
        work(&mut |done, total| progress.set(done, total))
    }
}

fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template).expect("the templates are valid")
}
