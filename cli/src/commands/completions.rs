use anyhow::Result;
use clap::CommandFactory;

use crate::{exit::Exit, show};

#[derive(clap::Args)]
pub struct Completions {
    shell: clap_complete::Shell,
}

impl Completions {
    pub fn execute(self) -> Result<Exit> {
        // Into memory first, because the generator panics if it cannot write.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut super::Cli::command(), "baton", &mut script);
        show::print(String::from_utf8_lossy(&script).trim_end())?;
        Ok(Exit::Success)
    }
}
