-- Every script starts with this file, and gets ARGV[1] for it.
--
-- Times are in microseconds, and IDs and pool keys are strings of 8 bytes.

local pack, unpack = struct.pack, struct.unpack
local type = type -- a local is faster than a global
local sub, min, max, floor = string.sub, math.min, math.max, math.floor

local MINUTE, HOUR = 60e6, 3600e6
local NORMAL = 2 -- the lowest priority that may use every slot
local NO_CAP = 2 ^ 31 - 1
local GRACE, RAMPED_UP = 250e3, 16 -- as in ledger

-- The stored format, as format.go describes it.
local MARK, FORMAT = 'paceline', 1
local FLEET_HEAD, FLEET_HEAD_SIZE = '<c8BddddddddBIIIIIII', 102
local FLEET_ROW, FLEET_ROW_SIZE = '<c8IBBdIIIIIIIdc8IIBdd', 91
local POOL_HEAD, POOL_HEAD_SIZE = '<c8BddddddddddddIIIIII', 129
local POOL_ROW, POOL_ROW_SIZE = '<c8IBBdIIIdc32II', 82
local BUCKET, BUCKET_SIZE = '<BBddddddd', 58
local WAITING_AT, PARKED_AT, HELD_AT = 8, 13, 22 -- in a row of either kind
local NO_KEY, NO_COST = '\0\0\0\0\0\0\0\0', string.rep('\0', 32)

-- fail ends the script for a command that failed. Redis does not say which command an
-- ACL denied, so this does. Any other error is raised as it is, by repeating the command.
local function fail(reply, command, ...)
  if string.find(reply.err, 'NOPERM', 1, true) or string.find(reply.err, 'user executing the script', 1, true) then
    error('the ACL denies ' .. command .. ': ' .. reply.err)
  end
  return redis.call(command, ...)
end

local function call(...)
  local reply = redis.pcall(...)
  if type(reply) == 'table' and reply.err then return fail(reply, ...) end
  return reply
end

-- callAnyType is call, but returns the error for a key of the wrong type, which is damage.
local function callAnyType(...)
  local reply = redis.pcall(...)
  if type(reply) == 'table' and reply.err and not string.find(reply.err, 'WRONGTYPE', 1, true) then return fail(reply, ...) end
  return reply
end

local wall, reconnectGrace, sharded, largeFleet = unpack('<ddBI', ARGV[1])
local time = call('TIME')
time = time[1] * 1e6 + time[2]
if wall == 0 then wall = time end

-- fetch returns the state field of a hash, or nil and whether it is damaged.
-- It ends the script if a newer release wrote it, so it comes before any write.
local function fetch(key)
  local data = callAnyType('HGET', key, 'state')
  if not data then return nil, false end
  if type(data) == 'string' and #data > #MARK then
    local mark, format = unpack('c8B', data)
    if mark == MARK and format == FORMAT then return data, false end
    if mark == MARK and format > FORMAT then error('newer format') end
  end
  return nil, true
end

-- locate returns where an instance's row starts in data, or nil.
local function locate(data, from, size, id)
  local at = from - 1
  repeat
    at = string.find(data, id, at + 1, true)
  until not at or (at - from) % size == 0
  return at
end
-- summaryID returns the ID of a record's k'th summary row (see crowd.lua). No instance has an even one.
local function summaryID(k)
  return '\255\255\255\255\255\255' .. pack('>H', 2 * k)
end

