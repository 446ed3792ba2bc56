-- Reads the fleet. It returns the time, the fields of the fleet's hash, the IDs
-- of the instances that seem dead, and the list of pools in KEYS[2].

local fleet, fields, dead = loadFleet(), {}, {}
if fleet.data ~= '' then fields = call('HGETALL', KEYS[1]) end
for i = 1, #fields, 2 do
  local id = idOf(fields[i], 'watch')
  if id and missing(id) then dead[#dead + 1] = hex(id) end
end
local pools = redis.pcall('SMEMBERS', KEYS[2])
return {{string.format('%.0f', wall)}, fields, dead, pools.err and {} or pools}
