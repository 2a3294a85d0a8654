//! `info`: how a store is doing, once or refreshed.

mod page;

use std::io::Write;
use std::thread;
use std::time::Duration;

use crate::failure::Result;
use crate::target::Target;
use crate::terminal::Output;

const REFRESH: Duration = Duration::from_secs(1);

/// Show how the store is doing
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  jubectl info
  jubectl info --watch
  jubectl info --json | jq .free_bytes")]
pub struct Info {
    /// Refresh every second, until Ctrl-C
    #[arg(long)]
    watch: bool,
}

impl Info {
    pub fn run(self, target: &Target, out: &mut Output) -> Result {
        target.with(|db| {
            if !self.watch {
                return print(&db.info()?, target, out);
            }
            let redraws = out.is_terminal() && !out.wants_json();
            if redraws {
                // Scrolls what was on the screen away, rather than erasing it.
                out.styled("\n".repeat(console::Term::stdout().size().0.into()))?;
            }
            loop {
                let info = db.info()?;
                if redraws {
                    redraw(&page::draw(&info, &target.name()), out)
                } else {
                    print(&info, target, out)
                }?;
                out.flush()?;
                thread::sleep(REFRESH);
            }
        })
    }
}

pub fn print(info: &jube::Info, target: &Target, out: &mut Output) -> Result {
    if out.wants_json() { out.json(info) } else { out.styled(page::draw(info, &target.name())) }
}

/// Writes over the last page, so that nothing flickers.
fn redraw(page: &str, out: &mut Output) -> Result {
    const TO_TOP: &str = "\x1b[H";
    const ERASE_TO_RIGHT: &str = "\x1b[K";
    const ERASE_BELOW: &str = "\x1b[J";
    out.styled(format_args!("{TO_TOP}{}{ERASE_BELOW}", page.replace('\n', &format!("{ERASE_TO_RIGHT}\n"))))
}
