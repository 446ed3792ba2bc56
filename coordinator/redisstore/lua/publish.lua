-- Adds tasks, all or none. It returns 0 if there would be too many.
--
-- ARGV: 2 the owner, 3 the most that it may have, then each task's ID, priority and payload.

local queue, owner = openQueue(), ARGV[2]
local fresh, seen = {}, {}
for i = 4, #ARGV, 3 do
  if not seen[ARGV[i]] and call('HEXISTS', TASKS, 't' .. owner .. ARGV[i]) == 0 then fresh[#fresh + 1] = i end
  seen[ARGV[i]] = true
end
if #fresh == 0 then return 1 end

local count = (tonumber(call('HGET', TASKS, 'n' .. owner)) or 0) + #fresh
if count > tonumber(ARGV[3]) then return 0 end
for n, i in ipairs(fresh) do
  local name, rank = owner .. ARGV[i], ARGV[i + 1] .. pack('>I8', queue.serial + n)
  call('HSET', TASKS, 't' .. name, rank .. NOBODY, 'p' .. name, ARGV[i + 2])
  call('ZADD', PENDING, '0', pendingEntry(name, rank))
end
call('HSET', TASKS, 'n' .. owner, count)
queue.serial, queue.count = queue.serial + #fresh, queue.count + #fresh
saveQueue(queue)
crowd.seatForTasks(owner)
return 1
