//! The command line.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use crate::{SCENARIOS, Scenario};

const USAGE: &str = "\
usage: soak [OPTION VALUE]...
  --seconds N    how long to run (10)
  --seed N       fixes the work (1)
  --procs A,B    the numbers of Ps to take in turn (1,2,8,32)
  --only A,B     the scenarios to run (all)
  --patience N   the seconds after which a round has hung (30)
  --abandon N    how many runtimes to drop with goroutines parked, which leaks by design (50)";

pub struct Options {
    pub duration: Duration,
    pub seed: u64,
    pub procs: Vec<usize>,
    pub scenarios: Vec<Scenario>,
    pub patience: Duration,
    pub abandon: usize,
}

impl Options {
    pub fn parse(mut arguments: impl Iterator<Item = String>) -> Result<Self, String> {
        let mut options = Self {
            duration: Duration::from_secs(10),
            seed: 1,
            procs: vec![1, 2, 8, 32],
            scenarios: SCENARIOS.to_vec(),
            patience: Duration::from_secs(30),
            abandon: 50,
        };
        while let Some(option) = arguments.next() {
            let value = arguments.next().unwrap_or_default();
            options
                .set(&option, &value)
                .map_err(|error| format!("soak: {option}: {error}\n{USAGE}"))?;
        }
        Ok(options)
    }

    fn set(&mut self, option: &str, value: &str) -> Result<(), String> {
        match option {
            "--seconds" => self.duration = seconds(value)?,
            "--seed" => self.seed = number(value)?,
            "--procs" => self.procs = value.split(',').map(procs).collect::<Result<_, _>>()?,
            "--only" => {
                self.scenarios = value.split(',').map(scenario).collect::<Result<_, _>>()?;
            }
            "--patience" => self.patience = seconds(value)?,
            "--abandon" => self.abandon = number(value)?,
            _ => return Err("there is no such option".into()),
        }
        Ok(())
    }
}

fn number<T: FromStr>(text: &str) -> Result<T, String> {
    text.parse()
        .map_err(|_| format!("{text:?} is not a whole number in range"))
}

fn seconds(text: &str) -> Result<Duration, String> {
    match number::<u32>(text)? {
        0 => Err("it takes at least 1 second".into()),
        seconds => Ok(Duration::from_secs(seconds.into())),
    }
}

fn procs(text: &str) -> Result<usize, String> {
    match number(text)? {
        procs @ 1..=1024 => Ok(procs),
        procs => Err(format!("{procs} is not from 1 to 1024")),
    }
}

fn scenario(name: &str) -> Result<Scenario, String> {
    let found = SCENARIOS.iter().find(|scenario| scenario.name == name);
    found.copied().ok_or_else(|| {
        let names: Vec<_> = SCENARIOS.iter().map(|scenario| scenario.name).collect();
        format!("{name:?} is none of {}", names.join(", "))
    })
}

impl fmt::Display for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} scenarios for {:?} on {:?} Ps with seed {}",
            self.scenarios.len(),
            self.duration,
            self.procs,
            self.seed
        )
    }
}
