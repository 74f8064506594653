//! The arguments of the six commands that search for places.

use perdure_formats::number::parse_integer;

use super::area::{Area, Shape, centroid};
use super::grid::Point;
use super::{point, position, unit};
use crate::commands::arguments::{Options, integer, is, keyword};
use crate::commands::floats::Floats;
use crate::context::Args;
use crate::error::{Error, Result, quoted};
use crate::types::SortedSet;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Syntax {
    AroundPoint { may_store: bool },
    AroundMember { may_store: bool },
    Search,
    SearchAndStore,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Order {
    NearestFirst,
    FarthestFirst,
}

/// Where the centre was taken from.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Origin {
    Point,
    Member,
}

/// What to do with the places that are found.
#[derive(Default)]
pub struct Output<'a> {
    /// The metres in the unit that distances are given in.
    pub unit: f64,
    pub order: Option<Order>,
    pub count: Option<usize>,
    /// The search may stop at the first `count` places.
    pub takes_any: bool,
    pub with_distance: bool,
    pub with_score: bool,
    pub with_position: bool,
    pub target: Option<&'a [u8]>,
    pub stores_distance: bool,
}

#[derive(Default)]
struct Parser<'a, 's> {
    places: Option<&'s SortedSet>,
    floats: Floats,
    origin: Option<Origin>,
    centre: Point,
    shape: Option<Shape>,
    output: Output<'a>,
}

/// Reads a whole call. The area is None only if there are no `places` to search.
pub fn parse<'a>(
    args: Args<'a>,
    syntax: Syntax,
    places: Option<&SortedSet>,
    floats: Floats,
) -> Result<(Option<Area>, Output<'a>)> {
    let mut parser = Parser { places, floats, ..Parser::default() };
    let mut options = Options::new(&args[2..]);
    match syntax {
        Syntax::AroundPoint { .. } => {
            parser.read_point(&mut options).and_then(|()| parser.read_circle(&mut options))?
        }
        Syntax::AroundMember { .. } if places.is_none() => _ = options.values::<3>()?,
        Syntax::AroundMember { .. } => {
            parser.read_member(&mut options).and_then(|()| parser.read_circle(&mut options))?
        }
        Syntax::Search => {}
        Syntax::SearchAndStore => (parser.output.target, _) = (Some(args[1]), options.next()),
    }
    while let Some(option) = options.next() {
        parser.read_option(keyword(option).as_bytes(), &mut options, syntax)?;
    }
    parser.check(syntax, args[0])?;
    let Parser { centre, shape, output, .. } = parser;
    Ok((shape.map(|shape| Area { centre, shape }), output))
}

impl<'a> Parser<'a, '_> {
    fn length(&self, arg: &[u8], name: &str) -> Result<f64> {
        self.floats.parse(arg).ok_or_else(|| Error::new(format!("ERR need numeric {name}")))
    }

    fn read_option(&mut self, name: &[u8], options: &mut Options<'a>, syntax: Syntax) -> Result {
        let may_store =
            matches!(syntax, Syntax::AroundPoint { may_store } | Syntax::AroundMember { may_store } if may_store);
        let output = &mut self.output;
        match name {
            b"WITHDIST" => output.with_distance = true,
            b"WITHHASH" => output.with_score = true,
            b"WITHCOORD" => output.with_position = true,
            b"ANY" => output.takes_any = true,
            b"ASC" => output.order = Some(Order::NearestFirst),
            b"DESC" => output.order = Some(Order::FarthestFirst),
            b"COUNT" => match integer(options.value()?)? {
                ..1 => return Err(Error::fixed("ERR COUNT must be > 0")),
                count => output.count = Some(count as usize),
            },
            b"STORE" | b"STOREDIST" if may_store => {
                (output.target, output.stores_distance) = (Some(options.value()?), name == b"STOREDIST");
            }
            b"STOREDIST" if syntax == Syntax::SearchAndStore => output.stores_distance = true,
            _ if matches!(syntax, Syntax::Search | Syntax::SearchAndStore) => return self.read_area(name, options),
            _ => return Err(Error::SYNTAX),
        }
        Ok(())
    }

    /// An option may repeat, but not contradict another.
    fn read_area(&mut self, name: &[u8], options: &mut Options) -> Result {
        match (name, self.origin, &self.shape) {
            (b"BYPOLYGON", None, None | Some(Shape::Polygon(_))) if options.rest().len() > 1 => {
                self.read_polygon(options)
            }
            (_, _, Some(Shape::Polygon(_))) => Err(Error::SYNTAX),
            (b"FROMMEMBER", None | Some(Origin::Member), _) => self.read_member(options),
            (b"FROMLONLAT", None | Some(Origin::Point), _) => self.read_point(options),
            (b"BYRADIUS", _, None | Some(Shape::Circle { .. })) => self.read_circle(options),
            (b"BYBOX", _, None | Some(Shape::Box { .. })) => self.read_box(options),
            _ => Err(Error::SYNTAX),
        }
    }

    fn read_point(&mut self, options: &mut Options) -> Result {
        let [longitude, latitude] = options.values()?;
        (self.centre, self.origin) = (point(longitude, latitude, self.floats)?, Some(Origin::Point));
        Ok(())
    }

    fn read_member(&mut self, options: &mut Options) -> Result {
        let member = options.value()?;
        if self.places.is_some() {
            let missing = || Error::new(format!("ERR member {} does not exist", quoted(member)));
            self.centre = position(self.places, member).ok_or_else(missing)?;
        }
        self.origin = Some(Origin::Member);
        Ok(())
    }

    fn read_circle(&mut self, options: &mut Options) -> Result {
        let [radius, unit_name] = options.values()?;
        let radius = self.length(radius, "radius")?;
        if radius < 0.0 {
            return Err(Error::fixed("ERR radius cannot be negative"));
        }
        self.output.unit = unit(unit_name)?;
        self.shape = Some(Shape::Circle { radius: radius * self.output.unit });
        Ok(())
    }

    fn read_box(&mut self, options: &mut Options) -> Result {
        let [width, height, unit_name] = options.values()?;
        let (width, height) = (self.length(width, "width")?, self.length(height, "height")?);
        if width < 0.0 || height < 0.0 {
            return Err(Error::fixed("ERR height or width cannot be negative"));
        }
        self.output.unit = unit(unit_name)?;
        self.shape = Some(Shape::Box { width: width * self.output.unit, height: height * self.output.unit });
        Ok(())
    }

    fn read_polygon(&mut self, options: &mut Options) -> Result {
        let count = parse_integer(options.value()?).and_then(|count| i32::try_from(count).ok());
        let count = count.ok_or(Error::fixed("ERR invalid number of vertices"))?;
        if count < 3 || options.rest().len() / 2 < count as usize {
            return Err(Error::fixed("ERR GEOSEARCH BYPOLYGON must have at least 3 vertices"));
        }
        let corners =
            (0..count).map(|_| point(options.value()?, options.value()?, self.floats)).collect::<Result<Vec<_>>>()?;
        (self.centre, self.output.unit) = (centroid(&corners), 1.0);
        self.shape = Some(Shape::Polygon(corners));
        Ok(())
    }

    fn check(&self, syntax: Syntax, command: &[u8]) -> Result {
        let (output, command) = (&self.output, quoted(command));
        let is_search = matches!(syntax, Syntax::Search | Syntax::SearchAndStore);
        let problem = if output.target.is_some() && (output.with_distance || output.with_score || output.with_position)
        {
            let what = if is_search { "GEOSEARCHSTORE" } else { "STORE option in GEORADIUS" };
            format!("ERR {what} is not compatible with WITHDIST, WITHHASH and WITHCOORD options")
        } else if is_search && self.origin.is_none() && !matches!(self.shape, Some(Shape::Polygon(_))) {
            format!("ERR exactly one of FROMMEMBER or FROMLONLAT can be specified for {command}")
        } else if is_search && self.shape.is_none() {
            format!("ERR exactly one of BYRADIUS, BYBOX and BYPOLYGON can be specified for {command}")
        } else if output.takes_any && output.count.is_none() {
            "ERR the ANY argument requires COUNT argument".to_owned()
        } else {
            return Ok(());
        };
        Err(Error::new(problem))
    }
}

/// The keys of GEORADIUS and GEORADIUSBYMEMBER: the source, and the last that is named to store in.
pub fn radius_keys(args: Args) -> Vec<usize> {
    let (mut target, mut at) = (None, 5);
    while at + 1 < args.len() {
        if is(args[at], "store") || is(args[at], "storedist") {
            at += 1;
            target = Some(at);
        }
        at += 1;
    }
    [1].into_iter().chain(target).collect()
}
