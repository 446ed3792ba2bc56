-- Releases the claims that have lapsed, and takes the next task. It returns two lists:
-- the task's rank and payload, and its name; or nothing, and the names of the spared tasks.
--
-- ARGV: 2 the holder; to steal, 3 how many tasks a peer keeps to itself, and then the
-- names of the overdue tasks.

local fleet, holder, stealAbove = loadFleet(), ARGV[2], tonumber(ARGV[3])
local me = sub(holder, 1, 8)
if openQueue().count == 0 then return {{}, {}} end
crowd.open(fleet)

local function present(id)
  return (search(fleet, id) or crowd.has(id)) and alive(id, me)
end

local function rankOf(name)
  return sub(call('HGET', TASKS, 't' .. name), 1, 12)
end

local function nameOf(entry)
  return sub(entry, 1, 8) .. sub(entry, 21)
end

local spared = {}

-- steal returns the entry of another owner's task that is to be taken, or nil.
local function steal()
  local fullest, most = nil, stealAbove
  for owner in instances(PENDING) do
    if not present(owner) then return firstOf(PENDING, owner) end
    local count = call('ZLEXCOUNT', PENDING, span(owner))
    if count > most then fullest, most = owner, count end
  end
  if fullest then return firstOf(PENDING, fullest) end

  local overdue = {}
  for i = 4, #ARGV do overdue[ARGV[i]] = true end
  for _, entry in ipairs(call('ZRANGEBYLEX', PENDING, '-', '+')) do
    if overdue[nameOf(entry)] then return entry end
    spared[#spared + 1] = nameOf(entry)
  end
end

for claimant in instances(CLAIMS) do
  if not present(claimant) then
    for _, claim in ipairs(call('ZRANGEBYLEX', CLAIMS, span(claimant))) do
      local name = sub(claim, 17)
      call('ZADD', PENDING, 0, pendingEntry(name, rankOf(name)))
    end
    call('ZREMRANGEBYLEX', CLAIMS, span(claimant))
  end
end

local name, rank
local standing = firstOf(CLAIMS, holder)
if standing then
  name = sub(standing, 17)
  rank = rankOf(name)
else
  local entry = firstOf(PENDING, me) or stealAbove and steal()
  if not entry then return {{}, spared} end
  name, rank = nameOf(entry), sub(entry, 9, 20)
  call('HSET', TASKS, 't' .. name, rank .. holder)
  call('ZREM', PENDING, entry)
  call('ZADD', CLAIMS, 0, holder .. name)
end
crowd.seatForTasks(me)
return {{rank, call('HGET', TASKS, 'p' .. name) or ''}, {name}}
