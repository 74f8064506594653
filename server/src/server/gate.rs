//! The one gate: whether a command may run now, must wait, or is refused, wherever it comes from.

use perdure_acl::{Context, Denial, Occasion};
use perdure_store::command::{Flags, Traits};
use perdure_store::commands::arguments::is;
use perdure_store::context::Args;
use perdure_store::error::{Error, Result};

use super::{CommandEntry, Server};
use crate::clients::{Client, Facts, Transaction};
use crate::memory::{MemoryState, Weight};
use crate::shard::{Availability, logged_bytes};

pub(super) const NOAUTH: Error = Error::fixed("NOAUTH Authentication required.");
const OOM: Error = Error::fixed("OOM command not allowed when used memory > 'maxmemory'.");
const LOADING: Error = Error::fixed("LOADING Redis is loading the dataset in memory");
const DEBUG_FORBIDDEN: Error = Error::fixed(
    "ERR DEBUG command not allowed. Set the enable-debug-command option to \"yes\", or to \"local\" for local \
     connections, in the configuration file, and then restart the server.",
);
const MAY_WRITE: Flags = Flags::WRITE.union(Flags::MAY_REPLICATE);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Origin {
    /// A request, to be run or queued.
    Client,
    /// EXEC, which was admitted for all that it runs.
    Transaction,
    Script,
    /// A blocked command whose key has changed.
    Waiter,
}

#[derive(PartialEq, Eq)]
pub(super) enum Admission {
    Now,
    /// Nothing has happened; try the request again later. Only a client's own request is told this.
    Later,
}

impl Server {
    #[inline]
    pub(super) fn admit(
        &mut self,
        client: &Client,
        entry: &'static CommandEntry,
        args: Args,
        origin: Origin,
    ) -> Result<Admission> {
        match origin {
            Origin::Client => self.check_request(client, entry, args)?,
            Origin::Script => check_script_call(entry, args)?,
            // Their form was checked when they were requests.
            Origin::Transaction | Origin::Waiter => {}
        }
        // A user may have lost a permission since.
        if let Err(denial) = self.access.acl().check(client.session.user, entry.id, args, client.session.db) {
            return Err(self.deny(client, &denial, origin));
        }
        match origin {
            Origin::Client => self.admit_request(client, entry, args),
            Origin::Script => self.admit_script_call(client, entry, args).map(|()| Admission::Now),
            Origin::Transaction | Origin::Waiter => Ok(Admission::Now),
        }
    }

    /// `command` is AUTH or HELLO.
    pub(crate) fn authenticate(&mut self, client: &mut Client, command: &[u8], user: &[u8], password: &[u8]) -> Result {
        client.session.user = self.access.acl().authenticate(user, password).inspect_err(|_| {
            let occasion = self.occasion(client, if self.is_nested() { Context::Multi } else { Context::TopLevel });
            self.access.log_mut().record_failed_login(command, user, occasion);
        })?;
        client.session.is_authenticated = true;
        Ok(())
    }

    /// What a line of CLIENT LIST needs from the other parts.
    pub(crate) fn facts(&self, client: &Client) -> Facts<'_> {
        Facts {
            user: self.access.user_name(client),
            tracking: self.clients.tracking().of(client),
            watched_keys: self.shard.watches().keys_of(client.conn()).len(),
            is_dirty: self.shard.watches().is_touched(client.conn()),
            now: self.now,
        }
    }

    fn occasion(&self, client: &Client, context: Context) -> Occasion {
        let (client_info, max_len) = (self.facts(client).describe(client), self.config.security.acl_log_max_len);
        Occasion { context, client_info, now: self.now.unix_ms(), max_len }
    }

    #[cold]
    fn deny(&mut self, client: &Client, denial: &Denial, origin: Origin) -> Error {
        let (context, error) = match origin {
            Origin::Client if client.session.transaction.is_some() => (Context::Multi, denial.error()),
            Origin::Client | Origin::Waiter => (Context::TopLevel, denial.error()),
            Origin::Transaction => (Context::Multi, denial.exec_error()),
            Origin::Script => (Context::Script, denial.script_error()),
        };
        let occasion = self.occasion(client, context);
        self.access.log_mut().record(denial, occasion);
        error
    }

    #[inline]
    fn check_request(&self, client: &Client, CommandEntry { spec, .. }: &CommandEntry, args: Args) -> Result {
        if self.access.needs_password(client) && !spec.flags.contains(Flags::NO_AUTH) {
            return Err(NOAUTH);
        }
        if !spec.accepts(args.len()) {
            return Err(Error::arity(spec.name));
        }
        if spec.has(Traits::DEBUG) && !self.config.security.debug_command.admits(client.peer().is_local) {
            return Err(DEBUG_FORBIDDEN);
        }
        if client.queues(spec) && spec.flags.contains(Flags::NO_MULTI) {
            return Err(Error::new(format!("ERR Command '{}' not allowed inside a transaction", spec.name)));
        }
        Ok(())
    }

    /// Judges a request by the state of its client, and then by that of the server.
    #[inline]
    fn admit_request(&mut self, client: &Client, entry: &'static CommandEntry, args: Args) -> Result<Admission> {
        let spec = &entry.spec;
        if client.is_only_listening() && !spec.has(Traits::WHILE_SUBSCRIBED) {
            return Err(Error::new(format!(
                "ERR Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this \
                 context",
                spec.name
            )));
        }
        if client.is_monitor() && spec.flags.intersects(MAY_WRITE | Flags::READONLY) {
            return Err(Error::fixed("ERR Replica can't interact with the keyspace"));
        }
        if let Some(script) = self.scripts.running() {
            let would_save = spec.has(Traits::BUSY_NEEDS_NOSAVE) && !args.iter().any(|arg| is(arg, "nosave"));
            let is_allowed = spec.flags.contains(Flags::ALLOW_BUSY) && !would_save;
            return if is_allowed { Ok(Admission::Now) } else { Err(script.busy_error()) };
        }
        let queue = client.session.transaction.as_ref().filter(|_| spec.has(Traits::RUNS_QUEUE));
        let flags = queue.map_or_else(|| self.scripts.flags_of(spec, args), Transaction::flags);
        let may_run = self.passes_phase(entry, flags)?
            && self.passes_pause(client, entry, flags)
            && self.passes_memory(flags)?
            && self.passes_disk(client, entry, flags, args)?
            && self.passes_weighing(client, entry, queue, args)?;
        Ok(if may_run { Admission::Now } else { Admission::Later })
    }

    #[inline]
    fn passes_phase(&self, entry: &CommandEntry, flags: Flags) -> Result<bool> {
        match self.shard.availability(self.now) {
            Availability::Serving => self.shard.replication().check_role(flags, self.now.monotonic).map(|()| true),
            Availability::Stopped => Ok(false),
            Availability::Draining => Ok(entry.spec.has(Traits::WHILE_DRAINING)),
            Availability::BriefLoad => Ok(entry.spec.has(Traits::NEVER_WAITS_FOR_LOAD)),
            Availability::Loading if flags.contains(Flags::LOADING) => Ok(true),
            Availability::Loading => Err(LOADING),
        }
    }

    #[inline]
    fn passes_pause(&self, client: &Client, entry: &CommandEntry, flags: Flags) -> bool {
        let clients = &self.clients;
        if clients.pause().stops_all(self.now.monotonic) && !clients.limits().is_manager(client.peer()) {
            return false;
        }
        let is_write = flags.intersects(MAY_WRITE) && !client.queues(&entry.spec);
        !(is_write && (self.are_writes_paused() || self.shard.replication().is_failing_over()))
    }

    #[inline]
    fn passes_memory(&mut self, flags: Flags) -> Result<bool> {
        let (memory, mut holders) = self.limit_memory();
        self.unit.memory = memory.make_room(&mut holders);
        self.spread_changes(None);
        match self.unit.memory {
            MemoryState::Full if flags.contains(Flags::DENYOOM) => Err(OOM),
            MemoryState::Coming => Ok(!flags.contains(Flags::DENYOOM)),
            MemoryState::Scarce => Ok(!flags.contains(Flags::WRITE)),
            MemoryState::Enough | MemoryState::Full => Ok(true),
        }
    }

    #[inline]
    fn passes_disk(&mut self, client: &Client, entry: &CommandEntry, flags: Flags, args: Args) -> Result<bool> {
        if !flags.intersects(MAY_WRITE) {
            return Ok(true);
        }
        let bytes = client.session.transaction.as_ref().map_or(0, Transaction::bytes) + logged_bytes(args);
        let (persistence, context) = self.persist();
        if persistence.awaits_measurement(context.keyspace, bytes) {
            let (memory, mut holders) = self.limit_memory();
            memory.wait_for_lanes(&mut holders);
            return Ok(false);
        }
        if flags.contains(Flags::WRITE) {
            self.shard.check_writable(flags, args[0], bytes, self.now)?;
        }
        let is_logged = !flags.contains(Flags::PUBSUB) || !self.shard.replication().replicas().is_empty();
        Ok(!is_logged || client.queues(&entry.spec) || !self.shard.holds_writers(self.now))
    }

    #[inline]
    fn passes_weighing(
        &mut self,
        client: &Client,
        entry: &'static CommandEntry,
        queue: Option<&Transaction>,
        args: Args,
    ) -> Result<bool> {
        let (entries, db) = (self.commands.entries(), client.session.db);
        let weight = match queue {
            Some(queue) => Weight::of_transaction(queue, |id| entries[id].row(), db, &self.shard),
            None => Weight::of_request(entry.row(), args, db, &self.shard),
        };
        let Some(weight) = weight.filter(|_| !self.clients.limits().is_manager(client.peer())) else { return Ok(true) };
        let (memory, mut holders) = self.limit_memory();
        memory.fits(weight, &mut holders)
    }

    /// A script cannot wait, and once it has written it must be let finish.
    fn admit_script_call(&mut self, client: &Client, entry: &'static CommandEntry, args: Args) -> Result {
        let flags = entry.spec.flags;
        let Some(script) = self.scripts.running_mut().as_mut().filter(|_| flags.intersects(MAY_WRITE)) else {
            return Ok(());
        };
        if script.is_read_only {
            return Err(Error::fixed("ERR Write commands are not allowed from read-only scripts."));
        }
        self.memory.check_room_in_script(entry.row(), args, client.session.db, &self.shard)?;
        if flags.contains(Flags::WRITE) && !script.has_written {
            if flags.contains(Flags::DENYOOM) && !script.is_judged && self.unit.memory == MemoryState::Full {
                return Err(OOM);
            }
            self.shard.check_writable(flags, args[0], logged_bytes(args), self.now)?;
            script.has_written = true;
        }
        Ok(())
    }
}

fn check_script_call(entry: &CommandEntry, args: Args) -> Result {
    if !entry.spec.accepts(args.len()) {
        return Err(Error::fixed("ERR Wrong number of args calling command from script"));
    }
    if entry.spec.flags.intersects(Flags::NOSCRIPT | Flags::NO_MULTI) {
        return Err(Error::fixed("ERR This command is not allowed from script"));
    }
    Ok(())
}
