-- Reads the fleet. It returns the time, the fields of the fleet's hash and of the crowd's, the
-- IDs of the instances that seem dead, and the list of pools in KEYS[2]. It leaves out the
-- fields and IDs unless ARGV[2] is '1'.
--
-- Given a query's key in ARGV[3], and in ARGV[4] the lifetime of the index, KEYS[3], it lists only
-- what the index has for the query, if that can be believed. A sixth item then follows.

local fleet, fields, members, dead = loadFleet(), {}, {}, {}
if fleet.data ~= '' and ARGV[2] == '1' then
  fields = call('HGETALL', KEYS[1])
  crowd.open(fleet)
  if crowd.head then members = call('HGETALL', crowd.ROWS) end
end
for i = 1, #fields, 2 do
  local id = idOf(fields[i], 'watch')
  if id and missing(id) then dead[#dead + 1] = hex(id) end
end
local now = {string.format('%.0f', wall)}
if ARGV[3] then
  local found = callAnyType('HMGET', KEYS[3], 'repaired', ARGV[3])
  if math.abs(wall - (tonumber(found[1]) or 0)) <= ARGV[4] * 1000 then
    return {now, fields, members, dead, {found[2] and #found[2] == 8 and hex(found[2]) or nil}, {}}
  end
end
local pools = callAnyType('SMEMBERS', KEYS[2])
return {now, fields, members, dead, pools.err and {} or pools}
