-- Builds the globals that scripts see. Nothing that is not listed here can be reached from a script.
--
-- Stock Lua has no read-only tables. A frozen table is an empty one whose metatable leads to the contents, so each
-- function that goes past metatables is replaced by one that knows of them. The originals keep their names here,
-- because Lua quotes those names in its messages.

local native, modules, library_api = ...

local error, next, pairs, pcall, rawget, rawset, select = error, next, pairs, pcall, rawget, rawset, select
local loadstring, setfenv, setmetatable, tonumber, type = loadstring, setfenv, setmetatable, tonumber, type
local collectgarbage, unpack, xpcall = collectgarbage, unpack, xpcall
local concat, insert = table.concat, table.insert
local byte, find, gmatch, gsub, match = string.byte, string.find, string.gmatch, string.gsub, string.match
local create, resume, wrap = coroutine.create, coroutine.resume, coroutine.wrap
local caught, poll, record = native.caught, native.poll, native.record

local globals = {
  _VERSION = _VERSION, assert = assert, error = error, gcinfo = gcinfo, getmetatable = getmetatable,
  ipairs = ipairs, rawequal = rawequal, select = select, tonumber = tonumber, tostring = tostring, type = type,
}

-- Frozen tables

local READ_ONLY = "Attempt to modify a readonly table"
local contents = setmetatable({}, { __mode = "k" })

local function refuse_write()
  error(READ_ONLY, 2)
end

local function freeze(content, metatable)
  metatable = metatable or { __metatable = false }
  metatable.__index, metatable.__newindex = content, refuse_write
  local frozen = setmetatable({}, metatable)
  contents[frozen] = content
  return frozen
end

local strict = {
  __index = function(_, name)
    if type(name) ~= "string" and type(name) ~= "number" then name = type(name) end
    error("Script attempted to access nonexistent global variable '" .. name .. "'", 2)
  end,
}

local environment_metatable = { __metatable = freeze({}) }
local environment = freeze(setmetatable(globals, strict), environment_metatable)

local function frozen_next(t, key)
  return next(contents[t] or t, key)
end
globals.next = frozen_next

function globals.pairs(t)
  if contents[t] then return frozen_next, t, nil end
  return pairs(t)
end

function globals.rawget(t, key)
  return rawget(contents[t] or t, key)
end

function globals.rawset(t, ...)
  if contents[t] then error(READ_ONLY, 0) end
  return rawset(t, ...)
end

function globals.setmetatable(t, ...)
  if contents[t] then error(READ_ONLY, 0) end
  return setmetatable(t, ...)
end

function table.insert(t, ...)
  if contents[t] then error(READ_ONLY, 0) end
  return insert(t, ...)
end

-- Catching errors. `caught` raises again once the script is killed, so nothing here can swallow a kill.

local function outcome(ok, ...)
  if ok then return true, ... end
  return false, caught((...))
end

local function outcome_as_text(ok, ...)
  if ok then return true, ... end
  local problem = caught((...))
  local text = type(problem) == "table" and rawget(problem, "err")
  return false, (type(text) == "string" or type(text) == "number") and text or problem
end

function globals.pcall(...)
  return outcome_as_text(pcall(...))
end

-- The handler runs after the stack has unwound: inside a hook, where a kill is raised, it could not be stopped.
local function handled(handler, ok, ...)
  if ok then return true, ... end
  local _, result = outcome(pcall(handler, caught((...))))
  return false, result
end

function globals.xpcall(body, handler)
  return handled(handler, pcall(body))
end

function coroutine.resume(...)
  return outcome(resume(...))
end

-- Each coroutine counts its own instructions, so a tree of short ones would never reach the hook.
local coroutines = 0
local function count_coroutine()
  coroutines = (coroutines + 1) % 64
  if coroutines == 0 then poll() end
end

function coroutine.create(body)
  count_coroutine()
  return create(body)
end

function coroutine.wrap(body)
  count_coroutine()
  return wrap(body)
end

-- Loading code: text only, and into the sandbox.

local function load_text(text, ...)
  if type(text) == "string" and byte(text) == 27 then return nil, "attempt to load a binary chunk" end
  local chunk, problem = loadstring(text, ...)
  if chunk then return setfenv(chunk, environment) end
  return nil, problem
end
globals.loadstring = load_text

local function read_all(reader)
  local pieces = {}
  for piece in function() return (reader()) end do
    if piece == "" then break end
    pieces[#pieces + 1] = piece
  end
  return concat(pieces)
end

function globals.load(reader, name)
  local ok, text = outcome(pcall(read_all, reader))
  if not ok then return nil, text end
  return load_text(text, name or "=(load)")
end

-- Arguments that Lua's C code does not check for itself.

local function overflows(index)
  index = tonumber(index)
  return index and not (index > -2 ^ 30 and index < 2 ^ 30)
end

function globals.unpack(t, first, last)
  if (first and overflows(first)) or (last and overflows(last)) then error("too many results to unpack") end
  -- Each argument takes the place of one of the 8,000 results.
  if last ~= nil then return unpack(t, first, last) end
  if first ~= nil then return unpack(t, first) end
  return unpack(t)
end

-- The matcher recurses on the native stack for each quantifier and capture.
local MAX_PATTERN_ITEMS = 5000
local function checked(pattern)
  if type(pattern) == "string" and #pattern > MAX_PATTERN_ITEMS
      and select(2, gsub(pattern, "[?*+(%-]", "")) > MAX_PATTERN_ITEMS then
    error("pattern too complex")
  end
  return pattern
end

function string.find(text, pattern, start, plain)
  return find(text, plain and pattern or checked(pattern), start, plain)
end

function string.match(text, pattern, start)
  return match(text, checked(pattern), start)
end

function string.gmatch(text, pattern)
  return gmatch(text, checked(pattern))
end
string.gfind = string.gmatch

function string.gsub(text, pattern, replacement, most)
  return gsub(text, checked(pattern), replacement, most)
end

-- One script must not retune the collector for all the others.
function globals.collectgarbage(option, argument)
  if option == "stop" or option == "restart" or option == "setpause" or option == "setstepmul" then return 0 end
  return collectgarbage(option, argument)
end

-- The modules

math.random, math.randomseed = native.random, native.randomseed
modules.coroutine, modules.math, modules.string, modules.table = coroutine, math, string, table
for name, module in pairs(modules) do
  globals[name] = freeze(module)
end
globals._G, globals.redis = environment, globals.server
getmetatable("").__metatable = freeze({ __index = globals.string })

-- The ways in. Each returns true and a result, or false once `record` has seen the error.

local entries = { environment = environment }

function entries.run_script(script, keys, argv)
  globals.KEYS, globals.ARGV = keys, argv
  local ok, result = xpcall(script, record)
  globals.KEYS, globals.ARGV = nil, nil
  return ok, result
end

function entries.run_function(callback, keys, argv)
  return xpcall(function() return (callback(keys, argv)) end, record)
end

-- The body of a library sees nothing but the means to register functions. Those then see the usual globals.
library_api = freeze(setmetatable(library_api, strict))
local library_globals = setmetatable({ redis = library_api, server = library_api }, strict)

function entries.run_library(body)
  environment_metatable.__index = library_globals
  local ok, result = xpcall(body, record)
  environment_metatable.__index = globals
  return ok, result
end

return entries
