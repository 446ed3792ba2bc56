-- Counts tasks, lapsed claims as pending. It returns each owner with its two counts.

local fleet, counts, reply = loadFleet(), {}, {}
crowd.open(fleet)

local function count(owner, pending, claimed)
  local sums = counts[owner] or {0, 0}
  counts[owner], sums[1], sums[2] = sums, sums[1] + pending, sums[2] + claimed
end

local function present(id)
  return (search(fleet, id) or crowd.has(id)) and not missing(id)
end

if loadQueue() then
  for owner in instances(PENDING) do count(owner, call('ZLEXCOUNT', PENDING, span(owner)), 0) end
  for claimant in instances(CLAIMS) do
    local standing = present(claimant) and 1 or 0
    for _, claim in ipairs(call('ZRANGEBYLEX', CLAIMS, span(claimant))) do count(sub(claim, 17, 24), 1 - standing, standing) end
  end
else
  eachTask(function(name, _, holder)
    local standing = holder ~= NOBODY and present(sub(holder, 1, 8)) and 1 or 0
    count(sub(name, 1, 8), 1 - standing, standing)
  end)
end
for owner, sums in pairs(counts) do reply[#reply + 1] = owner .. pack('>II', sums[1], sums[2]) end
return reply
