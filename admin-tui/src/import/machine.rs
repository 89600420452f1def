//! Reads included files, and runs `nft` in a network namespace that ends with it.

use std::fs::{self, File};
use std::path::{Component, Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, io, thread};

use ruleset::import::{Dump, Machine};

const NFT_TIMEOUT: Duration = Duration::from_secs(300);

/// `unshare` starts this only once it is in the new namespace.
const LOAD_SCRIPT: &str =
    r#"for script; do nft -f "$script" || exit; done; exec nft -j -p list ruleset"#;

pub(super) struct LocalMachine;

pub(super) fn read_dump(path: &Path) -> Result<Dump, text::ReadError> {
    Ok(Dump {
        name: path.display().to_string(),
        text: text::read(path)?,
    })
}

impl Machine for LocalMachine {
    /// Files that were copied from a host no longer lie where they name each other. So the path is
    /// tried beside the including file, less and less of it, and as it is only if that file is the
    /// machine's own.
    fn include(&self, from: &str, pattern: &str) -> Result<Vec<Dump>, String> {
        let from = fs::canonicalize(from).unwrap_or_default();
        let folder = from.parent().unwrap_or(Path::new("."));
        let pattern = Path::new(pattern);
        let parts: Vec<Component<'_>> = pattern
            .components()
            .filter(|part| *part != Component::RootDir)
            .collect();

        let is_wild = |path: &Path| path.to_string_lossy().contains(['*', '?']);
        let tails = (0..parts.len()).map(|start| parts[start..].iter().collect::<PathBuf>());

        // A bare `*.nft` would take in the including file and its neighbours.
        let tails = tails.filter(|tail| {
            tail == pattern
                || !tail
                    .iter()
                    .next()
                    .is_some_and(|first| is_wild(first.as_ref()))
        });

        let mut places: Vec<PathBuf> = tails.map(|tail| folder.join(tail)).collect();
        if from.starts_with("/etc") || from.starts_with("/usr") || pattern.starts_with(folder) {
            places.insert(0, Path::new("/etc").join(pattern));
        }

        places.extend(pattern.is_relative().then(|| pattern.to_owned()));

        let is_there = |place: &&PathBuf| match is_wild(place) {
            true => place
                .ancestors()
                .find(|above| !is_wild(above))
                .is_some_and(Path::is_dir),
            false => place.is_file(),
        };

        let place = places.iter().find(is_there).ok_or_else(|| {
            format!(
                "cannot find {}; copy it to beside {}",
                pattern.display(),
                from.display()
            )
        })?;

        expand(place)
            .iter()
            .map(|path| read_dump(path).map_err(|error| error.to_string()))
            .collect()
    }

    fn load(&self, scripts: &[String]) -> Result<String, String> {
        run(scripts).unwrap_or_else(|error| {
            Err(format!("{error}; this needs `unshare` and `nft`, or else import the host's `nft -j list ruleset`"))
        })
    }
}

/// The files that a path with `*` and `?` stands for, in order, without hidden ones.
fn expand(pattern: &Path) -> Vec<PathBuf> {
    let mut paths = vec![PathBuf::new()];
    for part in pattern {
        let wanted: Vec<char> = part.to_string_lossy().chars().collect();
        if !wanted.contains(&'*') && !wanted.contains(&'?') {
            paths.iter_mut().for_each(|path| path.push(part));
            continue;
        }

        let folders = paths
            .iter()
            .filter_map(|path| fs::read_dir(Path::new(".").join(path)).ok());
        let fitting = folders.flatten().flatten().filter(|entry| {
            let name = entry.file_name().to_string_lossy().into_owned();
            !name.starts_with('.') && matches_wildcard(&wanted, &name)
        });
        paths = fitting.map(|entry| entry.path()).collect();
        paths.sort();
    }

    paths.retain(|path| path.is_file());
    paths
}

fn matches_wildcard(pattern: &[char], name: &str) -> bool {
    // For each length, whether so much of the pattern fits the name so far.
    let widen = |fitting: &mut Vec<bool>| {
        (0..pattern.len()).for_each(|at| fitting[at + 1] |= fitting[at] && pattern[at] == '*');
    };
    let mut fitting: Vec<bool> = (0..=pattern.len()).map(|length| length == 0).collect();
    widen(&mut fitting);

    for character in name.chars() {
        let step = |(at, &wanted): (usize, &char)| match wanted {
            '*' => fitting[at + 1],
            wanted => fitting[at] && (wanted == '?' || wanted == character),
        };

        fitting = [false]
            .into_iter()
            .chain(pattern.iter().enumerate().map(step))
            .collect();
        widen(&mut fitting);
    }

    fitting[pattern.len()]
}

fn run(scripts: &[String]) -> io::Result<Result<String, String>> {
    let folder = tempfile::tempdir()?;
    let path = |name: &str| folder.path().join(name);
    let unshare = |options: &[&str]| {
        let mut command = Command::new("unshare");
        command
            .args(options)
            .stdin(Stdio::null())
            .env("LC_ALL", "C");

        command.env(
            "PATH",
            format!("{}:/usr/sbin:/sbin", env::var("PATH").unwrap_or_default()),
        );

        command
    };

    // The machine's root needs no user namespace, and can then load any size in one go.
    let mut refusal = Vec::new();
    let options = [&["--net"][..], &["--user", "--map-root-user", "--net"]]
        .into_iter()
        .find(|options| {
            let trial = unshare(options).args(["nft", "list", "tables"]).output();
            refusal = trial.as_ref().map_or_else(
                |error| error.to_string().into(),
                |trial| trial.stderr.clone(),
            );
            trial.is_ok_and(|trial| trial.status.success())
        });

    let options =
        options.ok_or_else(|| io::Error::other(String::from_utf8_lossy(&refusal).trim()))?;
    let mut command = unshare(options);
    command
        .args(["sh", "-c", LOAD_SCRIPT, "sh"])
        .current_dir(folder.path());

    for (at, script) in scripts.iter().enumerate() {
        fs::write(path(&at.to_string()), script)?;
        command.arg(format!("./{at}"));
    }

    let mut child = command
        .stdout(File::create(path("out"))?)
        .stderr(File::create(path("err"))?)
        .spawn()?;

    let deadline = Instant::now() + NFT_TIMEOUT;
    let status = loop {
        match child.try_wait()? {
            Some(status) => break status,
            None if Instant::now() < deadline => thread::sleep(Duration::from_millis(10)),
            None => {
                child.kill().and_then(|()| child.wait())?;
                return Ok(Err(format!(
                    "nft did not finish in {} s",
                    NFT_TIMEOUT.as_secs()
                )));
            }
        }
    };

    let read =
        |name| fs::read(path(name)).map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    Ok(if status.success() {
        Ok(read("out")?)
    } else {
        Err(format!("{}\n{status}", read("err")?))
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn wildcards_fit_as_in_a_shell() {
        for (pattern, name, fits) in [
            ("*.nft", "10-web.nft", true),
            ("*.nft", "web.nft.bak", false),
            ("?0-*", "10-", true),
            ("a*b*c", "abbc", true),
            ("a?", "a", false),
        ] {
            assert_eq!(
                super::matches_wildcard(&pattern.chars().collect::<Vec<_>>(), name),
                fits,
                "{pattern} {name}"
            );
        }
    }
}
