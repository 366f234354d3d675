-- Closes the holes of stock Lua 5.1, and makes everything that scripts share read-only.
-- It is given the libraries that Rust implements, and returns the table of globals with a
-- function that switches between those and the few that a library sees while it loads.

local natives = ...
local real = _G
local error, next, type, tostring, tonumber, select = error, next, type, tostring, tonumber, select
local rawget, rawset, setmetatable, pcall = rawget, rawset, setmetatable, pcall
local loadstring, unpack, insert, concat = loadstring, unpack, table.insert, table.concat
local byte, find, sub = string.byte, string.find, string.sub

local READ_ONLY = "Attempt to modify a readonly table"

-- Each read-only table is an empty stand-in. This maps it to its content.
local content = {}

local function refuse_write()
  error(READ_ONLY, 2)
end

local function freeze(source, stand_in)
  local meta = { __index = source, __newindex = refuse_write }
  meta.__metatable = setmetatable({}, { __newindex = refuse_write, __metatable = false })
  content[meta.__metatable] = {}
  stand_in = setmetatable(stand_in or {}, meta)
  content[stand_in] = source
  return stand_in, meta
end

local function strict(source)
  return setmetatable(source, {
    __index = function(_, name)
      error("Script attempted to access nonexistent global variable '" .. tostring(name) .. "'", 2)
    end,
  })
end

local function unless_frozen(modify)
  return function(target, ...)
    if content[target] then
      error(READ_ONLY, 2)
    end
    return modify(target, ...)
  end
end

local globals = {}
for name in string.gmatch(
  "assert error gcinfo getfenv getmetatable ipairs rawequal select "
    .. "tonumber tostring type xpcall _VERSION",
  "%S+"
) do
  globals[name] = real[name]
end

globals.rawset = unless_frozen(rawset)
globals.setmetatable = unless_frozen(setmetatable)

-- Stock insert visits every index down to the position, and cannot be killed meanwhile.
function table.insert(list, ...)
  if content[list] then
    error(READ_ONLY, 2)
  end
  local position = select("#", ...) == 2 and tonumber((...))
  if position and not (position > -1e6 and position < 2 ^ 31) then
    error("bad argument #2 to 'insert' (position out of bounds)", 2)
  end
  return insert(list, ...)
end

function globals.rawget(source, key)
  return rawget(content[source] or source, key)
end

function globals.next(source, key)
  return next(content[source] or source, key)
end

local stock_pairs = pairs
function globals.pairs(source)
  if content[source] then
    return globals.next, source, nil
  end
  return stock_pairs(source)
end

-- Level 0 stands for the globals that every later script would be compiled with.
local setfenv = setfenv
function globals.setfenv(target, environment)
  local level = tonumber(target)
  if level and not (level >= 1 and level < 1e6) then
    error(READ_ONLY, 2)
  end
  return (setfenv(level and level + 1 or target, environment))
end

-- Stock unpack overflows on a huge range.
function globals.unpack(list, first, last)
  if not (first or last) then
    return unpack(list)
  end
  local from, to = tonumber(first) or 1, tonumber(last) or #list
  if not (from >= -2 ^ 31 and to < 2 ^ 31 and from < 2 ^ 31 and to >= -2 ^ 31 and to - from < 1e6) then
    error("too many results to unpack", 2)
  end
  return unpack(list, first, last)
end

-- The collector serves every script, so none may stop it or retune it.
local collect = collectgarbage
function globals.collectgarbage(action, ...)
  if action == "stop" or action == "setpause" or action == "setstepmul" then
    return 0
  end
  return collect(action, ...)
end

-- Errors from commands are tables, but scripts have always caught them as strings.
local function flatten(succeeded, ...)
  if not succeeded then
    local failure = ...
    if type(failure) == "table" and type(rawget(failure, "err")) == "string" then
      return false, failure.err
    end
  end
  return succeeded, ...
end

function globals.pcall(...)
  return flatten(pcall(...))
end

-- Bytecode is not verified. The parser may also free a chunk's name unless the very same string
-- is held, and it is another string if it has a zero byte.
function globals.loadstring(source, name)
  if type(source) == "string" and byte(source) == 27 then
    return nil, "bytecode is not allowed"
  end
  name = tostring(name or source)
  return loadstring(source, sub(name, 1, (find(name, "\0", 1, true) or 0) - 1))
end

function globals.load(read, name)
  local pieces = {}
  for piece in read do
    if piece == "" then
      break
    end
    insert(pieces, piece)
  end
  return globals.loadstring(concat(pieces), name or "=(load)")
end

-- The matcher recurses for each item of a pattern, with no check of its own.
for name, plain_at in next, { find = 2, match = false, gmatch = false, gfind = false, gsub = false } do
  local search = string[name]
  string[name] = function(text, pattern, ...)
    if type(pattern) == "string" and #pattern > 10000 and not (plain_at and select("#", ...) > 1 and select(plain_at, ...)) then
      error("pattern too complex", 2)
    end
    return search(text, pattern, ...)
  end
end

local loading = { redis = freeze(strict(natives.loading)) }
loading.server = loading.redis
natives.loading = nil

function natives.cjson.new()
  return globals.cjson
end

natives.string, natives.table, natives.math, natives.coroutine = string, table, math, coroutine
for name, library in next, natives do
  globals[name] = freeze(library)
end
globals.server, globals._G = globals.redis, real
getmetatable("").__metatable = freeze({ __index = globals.string })

for name in next, real do
  real[name] = nil
end
local _, meta = freeze(strict(globals), real)
strict(loading)

return {
  globals = globals,
  switch = function(is_loading)
    meta.__index = is_loading and loading or globals
    content[real] = meta.__index
  end,
}
