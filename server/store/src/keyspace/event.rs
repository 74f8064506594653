//! Keyspace notifications: what a change is called, and whom it concerns.

/// The classes of `notify-keyspace-events`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EventClass {
    Generic,
    String,
    List,
    Set,
    Hash,
    SortedSet,
    Expired,
    Evicted,
    Stream,
    New,
    Miss,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Extent {
    Value,
    /// A stream's groups or its last id, which in Valkey neither breaks WATCH nor invalidates.
    Groups,
    /// A consumer that comes or goes also gives no other anything to read.
    Consumers,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Event {
    name: &'static str,
    class: EventClass,
    extent: Extent,
}

impl EventClass {
    pub const fn event(self, name: &'static str) -> Event {
        Event { name, class: self, extent: Extent::Value }
    }
}

impl Event {
    pub const DEL: Self = EventClass::Generic.event("del");
    pub const EXPIRE: Self = EventClass::Generic.event("expire");
    pub const SET: Self = EventClass::String.event("set");
    pub const EXPIRED: Self = EventClass::Expired.event("expired");
    pub const NEW: Self = EventClass::New.event("new");

    pub const fn of_groups(name: &'static str) -> Self {
        Self { name, class: EventClass::Stream, extent: Extent::Groups }
    }

    pub const fn of_consumers(name: &'static str) -> Self {
        Self { name, class: EventClass::Stream, extent: Extent::Consumers }
    }

    pub fn name(self) -> &'static str {
        self.name
    }

    pub fn class(self) -> EventClass {
        self.class
    }

    /// Whether it breaks WATCH, and invalidates the key in clients' caches.
    pub fn modifies(self) -> bool {
        self.extent == Extent::Value
    }

    /// Whether a client that is blocked on the key may now go on.
    pub fn wakes(self) -> bool {
        self.extent != Extent::Consumers
    }
}
