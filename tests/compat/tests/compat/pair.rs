//! Perdure and Valkey side by side, with the same options.

use perdure_compat_tests::{Agreement, Command};
use perdure_harness::{Client, Kind, Server};

pub struct Pair {
    pub ours: Server,
    pub theirs: Server,
}

impl Pair {
    pub fn start(options: &[(&str, &str)]) -> Pair {
        let start = |kind| {
            let server = Server::new(kind).with("save", "");
            options.iter().fold(server, |server, (name, value)| server.with(name, value)).started()
        };
        Pair { ours: start(Kind::Perdure), theirs: start(Kind::Valkey) }
    }

    /// A new connection to each, not authenticated.
    pub fn connect(&self) -> [Client; 2] {
        [&self.ours, &self.theirs].map(|server| Client::local(server.port()).expect("the server accepts a connection"))
    }

    /// Sends each line of `script` to both servers, and fails with every line that they answer differently.
    ///
    /// A line that starts with `other:` goes over a second connection. `''` stands for an empty argument.
    #[track_caller]
    pub fn assert_same_replies(&self, script: &str) {
        let mut connections = [(); 2].map(|()| (self.connect(), Agreement::default()));
        let mut differences = Vec::new();
        for line in script.lines().map(str::trim).filter(|line| !line.is_empty()) {
            let (index, words) = line.strip_prefix("other:").map_or((0, line), |words| (1, words));
            let mut command = Command::from_words(words);
            command.0.iter_mut().filter(|word| *word == b"''").for_each(Vec::clear);
            let ([ours, theirs], agreement) = &mut connections[index];
            differences.extend(agreement.check(&command, &ours.call(&command.0), &theirs.call(&command.0)));
        }
        assert!(differences.is_empty(), "replies differ from Valkey's:\n{}", differences.join("\n"));
    }
}
